"""Text for people, in which arguments are named as flags."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from torchdiff.messages import Argument, Command, in_python, message_of
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.text import plain

FAILURES = (ValueError, OSError, MemoryError)
"""The errors that bad input raises. Any other error is a bug, and keeps its traceback."""

_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|bad_alloc")


def _as_typed(named: Argument | Command) -> str:
    """Word a command as it is typed, and an argument as its flag if any command has that flag."""
    if isinstance(named, Command):
        return f"torchdiff {named.name.replace('_', '-')}"
    group: Any = click.get_current_context().find_root().command
    flag = "--" + named.name.replace("_", "-")
    if not any(flag in param.opts for each in group.commands.values() for param in each.params):
        return in_python(named)
    if named.value is ... or named.value is True:
        return flag
    return f"{flag} {named.value:g}" if isinstance(named.value, float) else f"{flag} {named.value}"


def with_flags(text: object) -> str:
    message = message_of(text)
    return str(text) if message is None else message.worded(_as_typed)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that memory ran out, which torch reports as a RuntimeError."""
    by_torch = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(by_torch)


def explain(error: BaseException) -> str:
    """An error as one line."""
    if is_out_of_memory(error) and (isinstance(error, RuntimeError) or "free" not in str(error)):
        return "out of memory: give --max-memory to work in slabs, or ask for more."
    return plain(with_flags(error) or type(error).__name__)


def _echo(line: str, *, err: bool = False) -> None:
    """Print a line. A closed pipe, as after `| head`, ends the printing but not the job."""
    try:
        click.echo(line, err=err)
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if err else sys.stdout).fileno())


def say(label: str, text: object) -> None:
    _echo(f"{label:<9}{plain(text)}")


class Terminal(Reporter):
    def say(self, label: str, text: object) -> None:
        say(label, text)

    def show(self, text: str, *, is_warning: bool) -> None:
        if is_warning:
            _echo(f"Warning: {plain(text)}", err=True)
        else:
            say("Note", text)

    def fail(self, source: Path, error: Exception) -> None:
        from tqdm import tqdm

        name, reason = plain(source), explain(error)
        with tqdm.external_write_mode():
            _echo(f"Failed: {reason}" if name in reason else f"Failed: {name}: {reason}", err=True)

    def phrase(self, text: str) -> str:
        return with_flags(text)

    @contextlib.contextmanager
    def counter(self, unit: str, total: int) -> Iterator[Callable[[int], None]]:
        from tqdm import tqdm

        # None leaves the bar out where standard error is no terminal.
        with tqdm(total=total, unit=unit, disable=True if total == 1 else None, leave=False) as bar:
            yield lambda done: bar.update(done - bar.n)
