"""Statistics of an iteration's progress, and the stopping rules that use them."""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import check_count, check_range
from torchdiff.core.image import Image, keep
from torchdiff.core.piecewise import pieces


class Progress:
    """Measures steps over the valid voxels and all channels of each sample."""

    def __init__(self, image: Image) -> None:
        self._valid, self._source = image.valid(), image.values.detach()

    def totals(self, old: Tensor, new: Tensor) -> "Totals":
        values = (self._valid, self._source, old.detach(), new.detach())
        parts = (_totals(*map(cut.of, values)) for cut in pieces(self._source))
        return functools.reduce(Totals.merged, parts)


def _totals(valid: Tensor | None, *images: Tensor) -> "Totals":
    source, old, new = (keep(valid, image).flatten(1) for image in images)
    count = new.shape[1] if valid is None else valid.flatten(1).sum(1)
    step = (new - old).abs_()
    peaks = (new.amax(1).maximum(-new.amin(1)), step.amax(1))
    sums = (part.sum(1) for part in (new.square(), step.square_(), (new - source).square_()))
    return Totals._make([count, *sums, *peaks])


class Totals(NamedTuple):
    """Sums and peaks, so that those of a volume's slabs can be merged."""

    voxels: Tensor | int
    power: Tensor
    moved: Tensor
    departed: Tensor
    peak: Tensor
    largest_step: Tensor

    def merged(self, other: "Totals") -> "Totals":
        sums = [a + b for a, b in zip(self[:4], other[:4], strict=True)]
        return Totals._make([*sums, *map(torch.maximum, self[4:], other[4:])])

    def statistics(self) -> dict[str, Tensor]:
        relative = _decibels(self.power, self.moved)
        normalised = relative + 20 * (self.largest_step / self.peak).log10()
        return {
            "change": (self.moved / (self.voxels + (self.voxels == 0))).sqrt(),
            "relative_snr": relative,
            "normalised_snr": relative.where(self.moved == 0, normalised),
            "total_snr": _decibels(self.power, self.departed),
        }


def _decibels(signal: Tensor, error: Tensor) -> Tensor:
    return (10 * (signal / error).log10()).where(error > 0, math.inf)


@dataclasses.dataclass(frozen=True)
class StopRule:
    tolerance: float
    max_iterations: int = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        check_range("tolerance", self.tolerance, zero=True)
        check_count("max_iterations", self.max_iterations, least=1)

    def is_reached(self, rows: list[dict[str, Tensor]]) -> Tensor:
        """A mask of the samples that are done, from the statistics of every iteration so far."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class SteadyState(StopRule):
    """Stop when an iteration changes the image by at most `tolerance` of what the first did.

    Meant for ``fidelity > 0``: without it the only steady state is a flat image.

    Args:
        tolerance: A fraction of the first iteration's root-mean-square change.
        max_iterations: The most iterations to run.
    """

    tolerance: float = 1e-3
    max_iterations: int = dataclasses.field(default=1000, kw_only=True)

    def is_reached(self, rows: list[dict[str, Tensor]]) -> Tensor:
        return rows[-1]["change"] <= self.tolerance * rows[0]["change"]


@dataclasses.dataclass(frozen=True)
class RelativeSNR(StopRule):
    """Bajla's stop: when R = 10 log10(sum u^2 / sum (u - previous u)^2) has levelled off.

    Args:
        tolerance: The largest change of R, as a fraction of its last value. Raise it to stop
            sooner.
        normalised: Divide the image and the step by their largest values first. This form stops
            less evenly.
        max_iterations: The most iterations to run.
    """

    tolerance: float = 0.08
    normalised: bool = dataclasses.field(default=False, kw_only=True)
    max_iterations: int = dataclasses.field(default=50, kw_only=True)

    def is_reached(self, rows: list[dict[str, Tensor]]) -> Tensor:
        still = rows[-1]["change"] == 0
        if len(rows) < 2:
            return still
        last, now = (
            row["normalised_snr" if self.normalised else "relative_snr"] for row in rows[-2:]
        )
        return still | ((now - last).abs() <= self.tolerance * last.abs())
