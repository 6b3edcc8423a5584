"""A part of an experiment's page."""

from dataclasses import dataclass

from rbexp.report.drawing import Chart
from rbexp.report.table import Table


@dataclass
class Section:
    """`name` is its anchor. An item is a figure, a table, or a paragraph."""

    name: str
    title: str
    items: list[Chart | Table | str]
