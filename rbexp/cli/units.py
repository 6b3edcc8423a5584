"""Quantities as people read them."""


def cells_text(count: int) -> str:
    return f"{count} cell{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 0.01):.2f} s"


def megabytes(amount: float) -> str:
    return f"{amount / 1000:.1f} GB" if amount >= 1000 else f"{amount:.1f} MB"
