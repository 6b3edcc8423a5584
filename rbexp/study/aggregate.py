"""The path under which the rules of older studies import `rbexp.analysis.aggregate`."""

from rbexp.analysis.aggregate import aggregate, read_table

__all__ = ["aggregate", "read_table"]
