"""The Haar transforms, with each detail weighted by the local correlation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import keep
from torchdiff.core.piecewise import piecewise
from torchdiff.core.stencil import line
from torchdiff.measure.pair.equations import Window
from torchdiff.measure.pair.run import local_moments
from torchdiff.solvers.multigrid.grids import every_other, interpolate, restrict


class Haar:
    """Both transforms return the change to the mean, which is exactly 0 where all is kept."""

    def __init__(self, axes: tuple[int, ...], backend: str, power: Scalar) -> None:
        self.axes, self.backend, self.power = axes, backend, power

    def _moments(
        self, a: Tensor, b: Tensor, valid: Tensor | None, dilation: int
    ) -> Sequence[Tensor]:
        return local_moments(a, b, valid, Window(self.axes, (0.25,) * 4, 1, dilation), self.backend)

    @staticmethod
    def _removed(correlation: Tensor, variance: Tensor, power: Scalar) -> Tensor:
        """The fraction to remove from the details between each voxel and its next neighbours."""
        return (1 - ((correlation + 1) / 2).clamp_min(1e-6) ** power) * (variance > 0)

    def undecimated(
        self, a: Tensor, b: Tensor, valid: Tensor | None, levels: int, dilation: int
    ) -> Tensor:
        sides = [a.shape[axis + 2] for axis in self.axes]
        if not levels or not sides or min(sides) <= dilation:
            return torch.zeros_like(a)
        correlation, variance = self._moments(a, b, valid, dilation)
        removed = self._removed(correlation, variance, self.power)
        bands, filters = [(a + b) / 2], []
        for axis in self.axes:
            low, high = (line((0.5, sign), axis, a.ndim - 2, dilation) for sign in (0.5, -0.5))
            bands = [f.gather(band, self.backend) for band in bands for f in (low, high)]
            a, b = low.gather(a, self.backend), low.gather(b, self.backend)
            valid, removed = low.covered(valid), low.views(removed)[0]
            filters.append((low, high))
        removed = keep(valid, removed)
        coarser = self.undecimated(keep(valid, a), keep(valid, b), valid, levels - 1, 2 * dilation)
        changes = [coarser] + [-removed * band for band in bands[1:]]
        for low, high in reversed(filters):
            changes = [
                low.scatter(smooth, self.backend) + high.scatter(detail, self.backend)
                for smooth, detail in zip(changes[::2], changes[1::2], strict=True)
            ]
        return changes[0]

    def decimated(self, a: Tensor, b: Tensor, mass: Tensor, masked: bool, levels: int) -> Tensor:
        """The change by the decimated transform, in which a block's seven details have one
        weight."""
        if not levels:
            return torch.zeros_like(a)
        moments = self._moments(a, b, mass > 0 if masked else None, 1)
        for axis in self.axes:
            moments = [every_other(each, axis) for each in moments]
        removed, fraction = (
            piecewise(self._removed, *moments, self.power),
            restrict(mass, self.axes),
        )
        del moments

        def averaged(x: Tensor, mass: Tensor, fraction: Tensor) -> Tensor:
            return restrict(x * mass, self.axes) / fraction.clamp_min(1e-9)

        def change(a: Tensor, b: Tensor, lifted: Tensor, removed: Tensor) -> Tensor:
            lifted, removed = (interpolate(x, self.axes, a.shape[2:]) for x in (lifted, removed))
            return torch.addcmul(lifted, removed, a + b, value=-0.5)

        low_a, low_b = (piecewise(averaged, x, mass, fraction) for x in (a, b))
        coarser = self.decimated(low_a, low_b, fraction, masked, levels - 1)
        return piecewise(change, a, b, coarser + removed * (low_a + low_b) / 2, removed)
