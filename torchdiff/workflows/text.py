"""Names and numbers as they are shown to people."""

from collections.abc import Iterable


def plain(text: object) -> str:
    """Text with control characters escaped, since file names and headers may hold some."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def joined(values: Iterable[object], between: str = " x ") -> str:
    return between.join(
        f"{value:.3g}" if isinstance(value, float) else str(value) for value in values
    )
