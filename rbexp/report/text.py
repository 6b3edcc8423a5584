"""Keep any name as literal text in Markdown, LaTeX and figures. Jinja escapes the HTML."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

_LATEX = {
    **{char: "\\" + char for char in "#$%&_{}"},
    # In braces, these cannot be read as an option of the `\\` before them.
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "−": "$-$",
    "≠": r"$\neq$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
    "–": "--",
}
_GREEK = {
    chr(code): "$\\" + unicodedata.name(chr(code)).split()[-1].lower() + "$"
    for code in map(ord, "αβγδεζηθικμνξπρστυφχψω")
} | {"λ": r"$\lambda$"}
_TO_LATEX = str.maketrans(_LATEX | _GREEK)


def one_line(text: str) -> str:
    """Without line breaks and control characters, which end a table's row or spoil an SVG."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


@cache
def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#^])", r"\\\1", one_line(text))


@cache
def latex(text: str) -> str:
    pieces = re.split(r"(?<=-)(?=-)", unicodedata.normalize("NFC", one_line(text)))
    return "{}".join(piece.translate(_TO_LATEX) for piece in pieces)


def shortened(text: str, width: int) -> str:
    """Cut in the middle, since names often differ only at their ends."""
    text = one_line(text)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """The distinct items, as in "a, b and c"."""
    *first, last = dict.fromkeys(map(str, items))
    return f"{', '.join(first)} and {last}" if first else last
