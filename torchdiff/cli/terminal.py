"""Text for people."""

import re
from collections.abc import Iterable

import click

FAILURES = (ValueError, OSError, MemoryError)
"""What bad input raises. Anything else is a fault of ours, and keeps its traceback."""

_OPTIONS = (
    "time_step|edge_stop|max_iterations|kappa|iterations|connectivity|presmooth|fidelity|alpha|"
    "scheme|quantile|tolerance|norm|aggressiveness|decay|tau|beta|gamma|cycles|levels|power|factor"
)


def plain(text: object) -> str:
    """File names and headers may hold escape sequences: show those, and obey none."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def explain(error: BaseException) -> str:
    """An error as one line, with Python's argument names turned into flags."""
    text = str(error) or "out of memory: close other programs, or use a smaller image."
    flags = re.sub(rf"(?<![\w/.-])({_OPTIONS})=", lambda m: f"--{m[1].replace('_', '-')} ", text)
    return plain(flags)


def say(label: str, text: object) -> None:
    click.echo(f"{label:<9}{plain(text)}")


def warn(text: object) -> None:
    click.echo(f"Warning: {plain(text)}", err=True)


def joined(values: Iterable[object], between: str = " x ") -> str:
    return between.join(
        f"{value:.3g}" if isinstance(value, float) else str(value) for value in values
    )
