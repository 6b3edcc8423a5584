"""Sizes past which a configuration is refused at once. `docs/config.md` lists them."""

CELLS = 100_000
# Of one manifold's processes, how many the plan tries at their start. Each takes a compilation, and
# `simulate` tries every one anyway.
CHECKED_STARTS = 20
PATHS = 10**9
STEPS = 10**8
COUNT = 10**6
TIMES = 10_000
COST_ENTRIES = 10_000
# The numbers of one cell's kept paths, 16 GB. A store is written from memory in one piece.
KEPT_NUMBERS = 2 * 10**9
POINT_ENTRIES = 100_000
METRIC_SIZE = 1_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
EXPRESSION_ENTRIES = 4_000_000
YAML_BYTES = 2**20
YAML_VALUES = 200_000
YAML_DEPTH = 30
ARRAY_BYTES = 2**26
