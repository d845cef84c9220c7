"""How a job tells what it does. This listener logs; the commands have one that prints."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

_Item = TypeVar("_Item")
_log = logging.getLogger("torchdiff")

Progress = Callable[[str, int, int], None]
"""Is called with what is being counted, such as "volume", how many are done, and their number."""


class Reporter:
    def __init__(self, progress: Progress | None = None) -> None:
        self._progress = progress
        self.notes: list[str] = []
        """All notes and warnings so far."""

    def say(self, label: str, text: object) -> None:
        """A fact about the job. Without a label it goes on from the last."""
        _log.info("%s", f"{label}: {text}" if label else text)

    def note(self, text: str) -> None:
        """Why a filter does less than one might expect."""
        self.notes.append(self.phrase(text))
        self.show(self.notes[-1], is_warning=False)

    def warn(self, text: str) -> None:
        self.notes.append(self.phrase(text))
        self.show(self.notes[-1], is_warning=True)

    def show(self, text: str, *, is_warning: bool) -> None:
        _log.warning("%s", text)

    def fail(self, source: Path, error: Exception) -> None:
        """One of many scans failed, and the job goes on."""
        _log.error("%s failed", source, exc_info=error)

    def phrase(self, text: str) -> str:
        """A `Message` as plain text, with its arguments in the caller's own terms."""
        return str(text)

    @contextlib.contextmanager
    def counter(self, unit: str, total: int) -> Iterator[Callable[[int], None]]:
        """Gives a function to call with the number that are done."""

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
    """For a job whose result alone matters."""

    def say(self, label: str, text: object) -> None:
        pass

    def show(self, text: str, *, is_warning: bool) -> None:
        pass


class WarningsOnly(Silent):
    """For one scan among many. Each warning names it."""

    def __init__(self, reporter: Reporter, source: Path) -> None:
        super().__init__()
        self._reporter, self._name = reporter, str(source)

    def show(self, text: str, *, is_warning: bool) -> None:
        if is_warning:
            self._reporter.warn(text if text.startswith(self._name) else f"{self._name}: {text}")

    def phrase(self, text: str) -> str:
        return self._reporter.phrase(text)
