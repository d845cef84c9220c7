"""Steps on a volume that is not in memory, for schemes that look at all of it between steps."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from torchdiff.core.image import Spacing, checked_image
from torchdiff.measure.stopping import Progress, Totals


class Slab(NamedTuple):
    """Planes along the last axis, shaped (1, 1, i, j, planes), with a halo at both ends."""

    source: Tensor
    current: Tensor
    own: slice
    """The planes that belong to this slab and to no other."""


class SlabbedVolume(Protocol):
    """The source and the latest iterate. Slabs have `spare` more planes at each end."""

    def slabs(self, spare: int) -> Iterator[Slab]: ...

    def update(self, spare: int, step: Callable[[Slab], Tensor]) -> None:
        """Replace the iterate with what `step` makes of each slab."""

    def sample(self, side: int) -> Tensor:
        """Blocks from all over the source, in a row with NaN between, as large as one slab."""


@runtime_checkable
class SolvesInPasses(Protocol):
    """A layer that can filter such a volume."""

    def solve_in_passes(
        self, volume: SlabbedVolume, spacing: Spacing, sigma: Tensor
    ) -> dict[str, Tensor]:
        """Leave the result in `volume`, and return the history."""


def step_in_slabs(
    volume: SlabbedVolume, spare: int, step: Callable[[Slab], Tensor]
) -> dict[str, Tensor]:
    """Take one step slab by slab, and return its statistics for the whole volume."""
    parts = []

    def measured(slab: Slab) -> Tensor:
        new = step(slab)
        source, old, own = (part[..., slab.own] for part in (slab.source, slab.current, new))
        parts.append(Progress(checked_image(source)).totals(old, own))
        return new

    volume.update(spare, measured)
    return functools.reduce(Totals.merged, parts).statistics()
