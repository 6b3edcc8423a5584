"""Set names for readers, and keep them literal text in Markdown, LaTeX and figures.

Jinja escapes the HTML. Superscripts and subscripts are Unicode's, which only LaTeX must translate.
"""

import re
import textwrap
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
    "≈": r"$\approx$",
    "¶": r"\P{}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
    "–": "--",
}
_GREEK = {char: unicodedata.name(char).split()[-1].lower() for char in "αβγδεζηθικμνξπρστυφχψω"}
_GREEK |= {"λ": "lambda", "Λ": "Lambda"} | {c: _GREEK[c.lower()].title() for c in "ΓΔΘΞΠΣΦΨΩ"}
_SCRIPTS = {
    "^": "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻᴺᵀ",
    "_": "₀₁₂₃₄₅₆₇₈₉₊₋₍₎ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ",
}
# Without braces an underscore is part of a name, such as st5_3.
_SCRIPT = re.compile(r"(?<=\S)(?:([_^])\{([^{}]+)\}|(\^)(-?\d+(?!\.?\d)|[a-zA-Z]\b|\+))")
_TO_LATEX = str.maketrans(_LATEX | {char: rf"$\{name}$" for char, name in _GREEK.items()})


def one_line(text: str) -> str:
    """Without line breaks and control characters, which end a table's row or spoil an SVG."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


@cache
def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#^])", r"\\\1", one_line(text))


@cache
def latex(text: str) -> str:
    pieces = re.split(r"(?<=-)(?=-)", unicodedata.normalize("NFC", one_line(text)))
    text = "{}".join(piece.translate(_TO_LATEX) for piece in pieces)
    for sign, script in _SCRIPTS.items():
        text = re.sub(f"([{script}]+)", rf"${sign}{{\1}}$", text)
        text = text.translate(str.maketrans(script, _plain(script)))
    return text


@cache
def typeset(text: str) -> str:
    """`S^2`, `R^{n+1}` and `x_{0}` as S², Rⁿ⁺¹ and x₀. What Unicode cannot raise stays as it is."""

    def shifted(match: re.Match[str]) -> str:
        script, letters = _SCRIPTS[match[1] or match[3]], match[2] or match[4]
        if not set(letters) <= set(_plain(script)):
            return match[0]
        return letters.translate(str.maketrans(_plain(script), script))

    return _SCRIPT.sub(shifted, text)


def _plain(script: str) -> str:
    return unicodedata.normalize("NFKC", script).replace("−", "-")


def wrapped(text: str, width: int) -> str:
    """On at most two lines, for a figure."""
    return "\n".join(textwrap.wrap(shortened(text, 2 * width), width))


def shortened(text: str, width: int) -> str:
    """Cut in the middle, since names often differ only at their ends."""
    text = one_line(text)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """The distinct items, as in "a, b and c". Of a long list only the ends are given."""
    *first, last = dict.fromkeys(map(str, items))
    if len(first) >= most:
        return f"{first[0]}, {first[1]}, …, {last}"
    return f"{', '.join(first)} and {last}" if first else last
