"""Numbers written to the digits that their errors justify."""

import math
from collections.abc import Collection

import numpy as np

MISSING = "–"
MAX_DIGITS = 10


def rounded(value: float, error: float) -> str:
    """`value` to the last digit of its `error`."""
    digits, _, power = _parts(value, error)
    return digits + power


def with_error(value: float, error: float) -> str:
    """As in "0.732 ± 0.008" or "(1.98 ± 0.11)e7"."""
    digits, uncertainty, power = _parts(value, error)
    if not uncertainty:
        return digits + power
    return f"({digits} ± {uncertainty}){power}" if power else f"{digits} ± {uncertainty}"


def brief(value: float, digits: int = 2) -> str:
    """A range, a bound or a time, to a few significant digits."""
    if not math.isfinite(value):
        return MISSING
    return _minus(_shortest(float(f"{value:.{digits}g}")))


def fixed(value: float, places: int) -> str:
    if not math.isfinite(value):
        return MISSING
    return brief(value) if abs(value) >= 1e7 else _decimal(value, places)


def setting(value: float | str, digits: int = 12) -> str:
    """A value that the user chose, such as `T`."""
    if not isinstance(value, float):
        return str(value) or MISSING
    return MISSING if math.isnan(value) else _shortest(float(f"{value:.{digits}g}"))


def _shortest(value: float) -> str:
    """From a million on, and below 0.0001, with a power of ten if that is shorter."""
    plain = np.format_float_positional(value, trim="-")
    power = np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return plain if not value or 1e-4 <= abs(value) < 1e6 else min(plain, power, key=len)


def digits_apart(values: Collection[float | str]) -> int:
    """The fewest digits, from four on, at which distinct values read differently."""
    apart = (n for n in range(4, 17) if len({setting(v, n) for v in values}) == len(values))
    return next(apart, 17)


def _parts(value: float, error: float) -> tuple[str, str, str]:
    """The error keeps two digits if it starts with 1 or 2, and one otherwise."""
    if not math.isfinite(value):
        return MISSING, "", ""
    if not 0 < error < math.inf:
        return brief(value, 6), "0" if error == 0 else "", ""
    size = _exponent(max(abs(value), error))
    last = _exponent(error) - (f"{error:e}"[0] in "12")
    last = max(last, size - MAX_DIGITS)
    power = size if size >= 7 or size < -4 else 0

    def write(number: float) -> str:
        return _decimal(round(number / 10.0**power, power - last), max(power - last, 0))

    return write(value), write(error), _minus(f"e{power}") if power else ""


def _decimal(value: float, places: int) -> str:
    return _minus(f"{value:z{',' if abs(value) >= 1e4 else ''}.{places}f}")


def _exponent(value: float) -> int:
    return int(f"{value:e}".partition("e")[2])


def _minus(text: str) -> str:
    return text.replace("e-0", "e-").replace("e+0", "e").replace("e+", "e").replace("-", "−")
