"""Text for people, with Python's argument names turned into flags."""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from torchdiff.workflows.listener import Listener
from torchdiff.workflows.text import plain

FAILURES = (ValueError, OSError, MemoryError)
"""What bad input raises. Anything else is a fault of ours, and keeps its traceback."""

# Such as `sigma=`, `rician=True`, `preset="mri"` or `kappa=0`, but not the file kappa=3.nii.
_ARGUMENT = re.compile(r"""(?<![\w/.-])(\w+)=(?!\S*(?:/|\.[A-Za-z]))(True|"[^"]*"|[^\s,.:;)]?)""")
_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|bad_alloc")


def with_flags(text: str) -> str:
    group: Any = click.get_current_context().find_root().command
    flags = {name for each in group.commands.values() for p in each.params for name in p.opts}

    def as_flag(found: re.Match[str]) -> str:
        flag, value = "--" + found[1].replace("_", "-"), found[2].strip('"')
        if flag not in flags:
            return found[0]
        return flag if value in ("", "True") else f"{flag} {value}"

    for name in group.commands:
        text = text.replace(f"`{name.replace('-', '_')}`", f"torchdiff {name}")
    return _ARGUMENT.sub(as_flag, text)


def is_out_of_memory(error: BaseException) -> bool:
    """torch says so with a RuntimeError."""
    by_torch = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(by_torch)


def explain(error: BaseException) -> str:
    """An error as one line."""
    if is_out_of_memory(error) and (isinstance(error, RuntimeError) or "free" not in str(error)):
        return "out of memory: give --max-memory to work in slabs, or ask for more."
    return plain(with_flags(str(error) or type(error).__name__))


def say(label: str, text: object) -> None:
    click.echo(f"{label:<9}{plain(text)}")


class Terminal(Listener):
    def say(self, label: str, text: object) -> None:
        say(label, text)

    def note(self, text: str) -> None:
        self.notes.append(text)
        say("Note", text)

    def warn(self, text: str) -> None:
        self.notes.append(text)
        click.echo(f"Warning: {plain(text)}", err=True)

    def fail(self, source: Path, error: Exception) -> None:
        from tqdm import tqdm

        name, reason = plain(source), explain(error)
        with tqdm.external_write_mode():
            click.echo(
                f"Failed: {reason}" if name in reason else f"Failed: {name}: {reason}", err=True
            )

    def phrase(self, text: str) -> str:
        return with_flags(text)

    @contextlib.contextmanager
    def counter(self, unit: str, total: int) -> Iterator[Callable[[int], None]]:
        from tqdm import tqdm

        # None leaves the bar out where standard error is no terminal.
        with tqdm(total=total, unit=unit, disable=True if total == 1 else None, leave=False) as bar:
            yield lambda done: bar.update(done - bar.n)
