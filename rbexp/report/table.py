"""One description of a table, written as Markdown and LaTeX here and as HTML by the templates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

from rbexp.report import text

LOST, GUARDED, BIASED, HEAVY, BLURRED, OFF, PARTLY_EXACT, INSIDE = "†‡¶*≈≠§#"
NOTES = {
    LOST: "Some paths were lost; the estimate leaves them out and may be biased.",
    GUARDED: "Some steps were shortened to stay in the manifold's domain.",
    BIASED: "So many steps were shortened that the estimate is biased.",
    HEAVY: "Heavy tails: a few paths decide the standard error, which is too small as a rule.",
    BLURRED: "Lost digits: rounding is as large as the value, or as its gap from the reference.",
    OFF: "Significantly off: our value from the reference, or the paper's value from ours.",
    INSIDE: "Some paths never left the region, and count as stopped at T.",
    PARTLY_EXACT: "The exact running part plus our own estimate of the final part.",
}
ROWS_PER_FLOAT = 42


@dataclass(frozen=True, slots=True)
class Field:
    """A table's entry, its footnote `marks`, and the CSS class of its HTML cell."""

    text: str
    marks: str = ""
    style: str = ""


Lines = Sequence[Sequence[str | Field]]


@dataclass
class Table:
    """`name` is the stem of its files. The first `keys` columns name a row.

    `groups` has a heading above each column; equal neighbours share theirs.
    """

    name: str
    title: str
    caption: str
    columns: Sequence[str]
    rows: Lines
    keys: int = 1
    groups: Sequence[str] = ()
    folded: bool = False

    def __post_init__(self) -> None:
        self.blocks = self._blocks()
        marks = {mark for block in self.blocks for row in block for f in row for mark in f.marks}
        self.notes = [(mark, note) for mark, note in NOTES.items() if mark in marks]
        self.spans = [(heading, len(list(same))) for heading, same in groupby(self.groups)]

    def _blocks(self) -> list[list[list[Field]]]:
        """Rows by their first key, without the keys that repeat those of the row above."""
        blocks: list[list[list[Field]]] = []
        above: list[Field] = []
        for row in self.rows:
            fields = _fields(row)
            same = 0
            while above and same < max(self.keys - 1, 1) and fields[same] == above[same]:
                same += 1
            if not same:
                blocks.append([])
            blocks[-1].append([Field("")] * same + fields[same:])
            above = fields
        return blocks

    def markdown(self) -> str:
        headings = list(self.columns)
        for index, group in enumerate(self.groups):
            headings[index] = f"{group}: {headings[index]}" if group else headings[index]
        rows = [
            list(map(text.markdown, headings)),
            [":--"] * self.keys + ["--:"] * (len(headings) - self.keys),
            *([text.markdown(f.text + f.marks) for f in row] for b in self.blocks for row in b),
        ]
        paragraphs = [
            f"**{text.markdown(self.title)}.** {text.markdown(self.caption)}",
            "\n".join(f"| {' | '.join(row)} |" for row in rows),
            *(text.markdown(f"{mark} {note}") for mark, note in self.notes),
        ]
        return "\n\n".join(paragraphs) + "\n"

    def latex(self) -> str:
        """Floats of at most a page each, shrunk to the line's width where they exceed it."""
        pages: list[list[str]] = [[]]
        whole_rows = map(_fields, self.rows)
        for block in self.blocks:
            if pages[-1] and len(pages[-1]) + len(block) > ROWS_PER_FLOAT:
                pages.append([])
            if pages[-1] and len(block) > 1:
                pages[-1][-1] += r" \addlinespace"
            for row in block:
                if len(pages[-1]) == ROWS_PER_FLOAT:
                    pages.append([])
                keys = next(whole_rows)[: self.keys]
                shown = row if pages[-1] else [*keys, *row[self.keys :]]
                pages[-1].append(_latex_row(shown, _latex_field))
        floats = [self._float(lines, continued=index > 0) for index, lines in enumerate(pages)]
        return "% Needs \\usepackage{booktabs,graphicx}\n" + "\\clearpage\n".join(floats)

    def _float(self, body: list[str], continued: bool) -> str:
        notes = "".join(f" {mark} {note}" for mark, note in self.notes)
        caption = "Continued." if continued else self.caption
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\small\setlength{\tabcolsep}{4pt}",
            *([r"\addtocounter{table}{-1}"] if continued else []),
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * self.keys}{'r' * (len(self.columns) - self.keys)}}}",
            r"\toprule",
            *self._latex_groups(),
            _latex_row(self.columns, text.latex),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\caption{{{text.latex(caption + notes)}}}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def _latex_groups(self) -> list[str]:
        headings, rules, start = [], [], 1
        for heading, span in self.spans:
            headings.append(rf"\multicolumn{{{span}}}{{c}}{{{text.latex(heading)}}}")
            if heading:
                rules.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
            start += span
        return [_latex_row(headings, str), "".join(rules)] if rules else []


def paper_tables(
    number: int, keys: list[str], columns: list[tuple[str, str]], plain: Lines, compared: Lines
) -> list[Table]:
    """One of the paper's tables, and its twin with a further key for each value's source.

    `columns` holds the group and the heading of each column of values.
    """
    groups, headings = zip(*columns, strict=True)

    def table(suffix: str, detail: str, keys: list[str], lines: Lines) -> Table:
        name, title, above = f"table{number}{suffix}", f"Table {number}{detail}", [""] * len(keys)
        return Table(name, title, "", [*keys, *headings], lines, len(keys), [*above, *groups])

    detail = " with errors, published and exact values"
    return [table("", "", keys, plain), table("_compared", detail, [*keys, "Source"], compared)]


def _fields(row: Sequence[str | Field]) -> list[Field]:
    return [Field(each) if isinstance(each, str) else each for each in row]


def _latex_row(row: Sequence, write: Callable[..., str]) -> str:
    return " & ".join(map(write, row)) + r" \\"


def _latex_field(field: Field) -> str:
    marks = rf"\textsuperscript{{{text.latex(field.marks)}}}" if field.marks else ""
    return text.latex(field.text) + marks
