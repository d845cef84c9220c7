"""How a job reports what it does. This reporter logs; the commands have one that prints."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

_Item = TypeVar("_Item")
_log = logging.getLogger("torchdiff")

Progress = Callable[[str, int, int], None]
"""A function that is called with a unit, such as "volume", the number done, and the total."""


class Reporter:
    def __init__(self, progress: Progress | None = None) -> None:
        self._progress = progress
        self.notes: list[str] = []
        """All notes and warnings so far."""

    def say(self, label: str, text: object) -> None:
        """Report a fact about the job. With an empty label it continues the last one."""
        _log.info("%s", f"{label}: {text}" if label else text)

    def note(self, text: str) -> None:
        """Report why a filter does less than one might expect."""
        self.notes.append(self.phrase(text))
        self.show(self.notes[-1], is_warning=False)

    def warn(self, text: str) -> None:
        self.notes.append(self.phrase(text))
        self.show(self.notes[-1], is_warning=True)

    def show(self, text: str, *, is_warning: bool) -> None:
        _log.warning("%s", text)

    def fail(self, source: Path, error: Exception) -> None:
        """Report that one of many scans failed. The job goes on."""
        _log.error("%s failed", source, exc_info=error)

    def phrase(self, text: str) -> str:
        """A `Message` as plain text, with its arguments in the caller's own terms."""
        return str(text)

    @contextlib.contextmanager
    def counter(self, unit: str, total: int) -> Iterator[Callable[[int], None]]:
        """A context that yields a function to call with the number done so far."""

        def set_progress(done: int) -> None:
            if self._progress is not None:
                self._progress(unit, done, total)

        set_progress(0)
        yield set_progress

    def counted(self, unit: str, items: Sequence[_Item]) -> Iterator[_Item]:
        with self.counter(unit, len(items)) as set_progress:
            for done, item in enumerate(items, 1):
                yield item
                set_progress(done)


class Silent(Reporter):
    """A reporter that shows nothing, for a job whose result alone matters."""

    def say(self, label: str, text: object) -> None:
        pass

    def show(self, text: str, *, is_warning: bool) -> None:
        pass


class WarningsOnly(Silent):
    """A reporter for one scan among many. It shows only warnings, each with the scan's name."""

    def __init__(self, reporter: Reporter, source: Path) -> None:
        super().__init__()
        self._reporter, self._name = reporter, str(source)

    def show(self, text: str, *, is_warning: bool) -> None:
        if is_warning:
            self._reporter.warn(text if text.startswith(self._name) else f"{self._name}: {text}")

    def phrase(self, text: str) -> str:
        return self._reporter.phrase(text)
