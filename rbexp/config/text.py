"""Text as people save and type it: encodings, numbers, and names in any letter case."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from rbexp.config.errors import ConfigError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DIGITS = r"[0-9]{1,400}(?:_[0-9]{3}){0,100}"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_DECIMAL = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")

# What other tools call a thing, where the nearest spelling here means something else.
_SYNONYMS = {
    **dict.fromkeys(("steps", "n_step", "n_steps", "num_steps"), "n_div"),
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]},
    **{"dt": "step", "t": "t_final", "ln": "log", "diffusion": "process.diffusion"},
}
_LIKENESS = 0.7  # of difflib: `sfere` is like `sphere`, and `radial` is not like `radius`


def read_bytes(path: Path, source: str, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes; `source` names it in errors."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"{source}: cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"{source}: is larger than the limit of {limit // 2**20} MiB")
    return data


def decode(data: bytes, source: str, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, without the byte-order mark and with plain line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{source}:{line}: is not valid {encoding.upper()}; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def parse_number(text: str) -> int | float | None:
    """The decimal number that `text` spells, or None. `010` is ten and `-.5` is a number."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else None


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """The form in which names are compared: `Itô` is `ito`, `Geodesic-Walk` is `geodesic_walk`."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[-\s]+", "_", "".join(letters).strip().casefold())


def find(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` spells, if any."""
    known = list(known)
    if name in known:
        return name
    folded = fold(name)
    return next((candidate for candidate in known if fold(candidate) == folded), None)


def meant(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is a slip or a synonym for. `so5` is no slip for `so4`."""
    names, name = {fold(candidate): candidate for candidate in known}, fold(name)
    if name in _SYNONYMS and _SYNONYMS[name].partition(".")[0] in names:
        return _SYNONYMS[name]
    alike = [other for other in names if _digits(name) in ("", _digits(other))]
    nearest = difflib.get_close_matches(name, alike, n=1, cutoff=_LIKENESS)
    return names[nearest[0]] if nearest else None


def _digits(name: str) -> str:
    return "".join(dict.fromkeys(re.findall(r"\d", name)))


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is unknown, with the name that was meant or else all of them."""
    names, message = sorted(set(known)), f"unknown {kind} {shorten(name)!r}"
    if nearest := meant(name, names):
        return f"{message}; did you mean {nearest!r}?"
    return f"{message}; choose from {shorten(', '.join(names), 280)}" if names else message


def shorten(text: str, width: int = 70) -> str:
    """`text`, cut to fit in a message."""
    return text if len(text) <= width else text[: width - 3] + "..."
