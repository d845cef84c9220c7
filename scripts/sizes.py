"""The sizes of the scripts' experiments, which TORCHDIFF_TINY=1 in the environment shrinks.

The tests set it, to run every script in seconds on the scans of `tests/miniature.py`. The results
of such a run mean nothing. So pass every large size, count and list of cases through this module.
"""

import itertools
import os
from collections.abc import Iterable
from typing import TypeVar

TINY = os.environ.get("TORCHDIFF_TINY") == "1"
Case = TypeVar("Case")


def length(voxels: int) -> int:
    """A length or a position along one axis. A tiny run takes a quarter of it."""
    return -(-voxels // 4) if TINY else voxels


def grid(*lengths: int) -> tuple[int, ...]:
    """A shape, with `length` applied to each axis."""
    return tuple(map(length, lengths))


def box(*bounds: tuple[int, int]) -> tuple:
    """An index that crops the last axes, with `length` applied to each start and stop."""
    return (..., *[slice(*grid(*pair)) for pair in bounds])


def count(number: int) -> int:
    """A number of steps or of repetitions. A tiny run takes two at most."""
    return min(number, 2) if TINY else number


def minutes(limit: float) -> float:
    """The time that a fit may take. A tiny run gives it a tenth of a second."""
    return min(limit, 0.1 / 60) if TINY else limit


def cases(items: Iterable[Case]) -> list[Case]:
    """The scans or the settings that an experiment goes through. A tiny run takes the first."""
    return list(itertools.islice(items, 1 if TINY else None))
