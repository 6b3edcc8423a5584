label: SO(4)
description: Rotations of R^4, with the paper's left-invariant metric
type: SO
n: 4
metric: metric/so4.csv
costs: corner
