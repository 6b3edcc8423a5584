"""Arrays in a configuration: written inline, or in a `.npy` file or a spreadsheet's CSV."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from rbexp.config import limits
from rbexp.config.errors import ConfigError
from rbexp.config.node import Node
from rbexp.config.text import decode, parse_number, read_bytes, shorten

_Row = tuple[int, list[str]]
_ERROR_CELL = r"#(N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'\s*"?(?!{_ERROR_CELL})(#|sep=)')
_NUMERIC = re.compile(rf"[-+\N{{MINUS SIGN}}(]?([\d.,][\d.,' e+%)-]*|nan|inf)|{_ERROR_CELL}", re.I)
# A number with a slip: `2.5kg`, `3x`, `0;0;3` among commas, `a2.5`. Not `e1`, nor `3x3 metric`.
_MISTYPED = re.compile(r"\W*\d(\S*|\d*[.,]\d.*)|(?!.*[^\W\d_]{3})(\W*\d.*|.*\d\.\d.*)")
_ABSENT = ("n/a", "n.a.", "na", "null", "none", "?", "-")
_LOOKALIKES = str.maketrans("OolI", "0011")


def read_array(node: Node, root: Path, square: bool = False) -> np.ndarray:
    """Nested lists of numbers, or a file's name. A file of one row or column is a vector.

    A table known to be `square` may also have its rows or columns numbered.
    """
    if not isinstance(node.value, str) or parse_number(node.value) is not None:
        return _inline(node)
    name = node.text().replace("\\", "/")
    path = next((p for p in (root / name, root / "conf" / name) if p.is_file()), None)
    if path is None:
        raise node.error(
            f"must be a list of numbers or a file, and there is no file {shorten(name)!r} "
            "beside the Snakefile or in conf/"
        )
    try:
        data = read_bytes(path, name, limits.ARRAY_BYTES)
        if path.suffix.lower() == ".npy" or data.startswith(b"\x93NUMPY"):
            return _npy(data, name) + 0.0
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ConfigError(f"{name}: is a workbook or an archive; save it as CSV or .npy")
        table = _table(decode(data, name, errors="replace"), name, square) + 0.0
    except ConfigError as error:
        raise node.error(str(error)) from None
    return table.ravel() if 1 in table.shape else table


def _inline(node: Node) -> np.ndarray:
    def numbers(part: Node) -> object:
        return list(map(numbers, part.value)) if isinstance(part.value, list) else part.number()

    values = numbers(node)
    try:
        array = np.array(values, float, ndmin=1)
    except ValueError:
        raise node.error("its rows differ in length") from None
    if array.size == 0:
        raise node.error("holds no numbers")
    return array


def _npy(data: bytes, name: str) -> np.ndarray:
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        raise ConfigError(f"{name}: is not a complete .npy file of plain numbers") from None
    if array.dtype.kind not in "iuf" or array.size == 0 or not np.isfinite(array).all():
        raise ConfigError(f"{name}: must hold finite real numbers")
    return np.array(array, float, ndmin=1)


def _table(text: str, name: str, square: bool) -> np.ndarray:
    rows, delimiter = _rows(text, name)
    rows = _without_labels(rows)
    if not rows:
        raise ConfigError(f"{name}: holds no numbers")
    _check_commas(rows, delimiter, name)
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if _number(cell) is None:
                found = (
                    f"{shorten(cell)!r} is not a finite number" if cell else "a value is missing"
                )
                raise ConfigError(
                    f"{name}:{line}: {found} (entry {column + 1} of the row; a note starts with #)"
                )
    table = np.array([[_number(cell) for cell in cells] for _, cells in rows], float)
    return _without_numbering(table) if square else table


def _number(cell: str) -> float | None:
    value = parse_number(cell.replace(",", "."))
    return None if value is None or abs(value) > 1e300 else float(value)


def _rows(text: str, name: str) -> tuple[list[_Row], str]:
    """The rows that are not empty, with their line numbers, and the delimiter."""
    lines = ["" if _COMMENT.match(line) else line.strip(" ") for line in text.split("\n")]

    def split(lines: list[str], delimiter: str) -> list[_Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        return [(line, cells) for line, cells in rows if any(cells)]

    def fit(delimiter: str) -> int:
        """How many cells are numbers, less those that have digits and are not."""
        cells = (cell for _, row in split(lines[:30], delimiter) for cell in row)
        return sum(-1 if _number(c) is None else 1 for c in cells if re.search(r"\d", c))

    try:
        delimiter = max((d for d in ";\t|, " if d in text or d == " "), key=fit)
        return split(lines, delimiter), delimiter
    except csv.Error as error:
        raise ConfigError(f"{name}: is not a CSV file: {error}") from None


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop a title and header above the numbers, notes below, and empty or label columns."""
    filled = [k for k, (_, cells) in enumerate(rows) if any(map(_looks_numeric, cells))]
    if not filled:
        return []
    end = filled[-1] + 1
    while end < len(rows) and _continues(rows[end - 1], rows[end]):
        end += 1
    rows = rows[filled[0] : end]
    width = max(len(cells) for _, cells in rows)
    columns = [[cells[k] if k < len(cells) else "" for _, cells in rows] for k in range(width)]
    columns = [column for column in columns if any(column)]
    if not any(map(_looks_numeric, columns[0])):
        columns = columns[1:]
    elif len(columns) > 1 and len(rows) > 1 and not columns[0][0]:
        header = [_number(column[0]) for column in columns[1:]]
        if _counts(header) and _counts([_number(cell) for cell in columns[0][1:]]):
            rows, columns = rows[1:], [column[1:] for column in columns[1:]]
    return [(line, [column[k] for column in columns]) for k, (line, _) in enumerate(rows)]


def _looks_numeric(cell: str) -> bool:
    """True also of a damaged number, which must be refused and not taken for a label."""
    twin = cell.translate(_LOOKALIKES) if re.search(r"[.,]\d", cell) else cell
    return bool(_NUMERIC.fullmatch(twin) or _MISTYPED.fullmatch(cell) or cell.lower() in _ABSENT)


def _continues(above: _Row, row: _Row) -> bool:
    """Whether a row without numbers is the table's: adjacent, as wide, and no note or rule."""
    cells = [cell for cell in row[1] if cell]
    as_wide = len(cells) == sum(map(bool, above[1]))
    return row[0] == above[0] + 1 and as_wide and not re.search(r"\w:|\w \w|^\W+$", cells[0])


def _check_commas(rows: list[_Row], delimiter: str, name: str) -> None:
    """A comma within a cell is a decimal comma, unless it could separate thousands."""
    cells = [(line, cell) for line, row in rows for cell in row]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if not commas:
        return
    thousands = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if any("." in cell for _, cell in cells) or (thousands and delimiter != ";"):
        line, cell = commas[0]
        raise ConfigError(
            f"{name}:{line}: {shorten(cell)!r} is ambiguous; "
            "use one decimal mark throughout and no thousands separator"
        )


def _counts(values: list[float | None]) -> bool:
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def _without_numbering(table: np.ndarray) -> np.ndarray:
    rows, columns = table.shape
    if rows == columns + 1 > 2 and _counts(table[0].tolist()):
        return table[1:]
    if columns == rows + 1 > 2 and _counts(table[:, 0].tolist()):
        return table[:, 1:]
    return table
