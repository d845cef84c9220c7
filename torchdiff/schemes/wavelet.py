"""Haar details weighted by the correlation of two half-dose images (Mayer et al., section 3)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_count, check_range
from torchdiff.core.grids import every_other, interpolate, restrict
from torchdiff.core.image import Spacing, keep, scalar
from torchdiff.core.layer import Footprint, Layer, Learn, Solution
from torchdiff.core.memory import recycling
from torchdiff.core.moments import Window
from torchdiff.core.pieces import piecewise
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_eager_backend, full_precision
from torchdiff.core.stencil import line
from torchdiff.kernels.moments import local_moments
from torchdiff.schemes.correlation import maps_of, similarity
from torchdiff.schemes.pair import Pair, admit_pair


def correlation_wavelet(
    u1: Tensor,
    u2: Tensor,
    *,
    levels: int = 3,
    power: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`CorrelationWavelet` as a function."""
    check_count("levels", levels, least=1)
    check_range("power", power)
    return _filter(admit_pair(u1, u2, spacing, mask), backend, levels, power)


class CorrelationWavelet(Layer):
    """Denoise the mean of two images in the wavelet domain: ``layer(u1, u2)``.

    Each Haar detail of the mean is multiplied by ((r + 1) / 2)^power, where r is the local
    correlation of the two images' approximations one level finer. The transform is undecimated
    in 2-D and decimated in 3-D. It counts in voxels: only an infinite spacing has an effect.

    Args:
        levels: The number of scales; a small image gets as many as fit.
        power: Raise it to remove more noise, and more of the weak edges.
        learn: ``"power"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    >>> u1, u2 = torch.randn(2, 1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> bool(CorrelationWavelet()(u1, u2).std() < 0.65 * ((u1 + u2) / 2).std())
    True
    """

    _strength = "power"
    _takes_pair = True

    def __init__(
        self, *, levels: int = 3, power: Scalar = 1.0, learn: Learn = (), backend: str = "auto"
    ) -> None:
        check_count("levels", levels, least=1)
        check_range("power", power)
        super().__init__({"levels": levels, "power": power}, {"power": Positive()}, learn, backend)

    def _footprint(self) -> Footprint:
        block = 2 ** self._options["levels"]
        return Footprint(3 * block, 100, block)

    def forward(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Tensor:
        """The filtered mean of the two."""
        return _filter(admit_pair(u1, u2, spacing, mask), self.backend, **self._values())

    def solve(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Solution:
        """As a call, with the ``correlation`` and ``variance`` of `CorrelationDiffusion`."""
        pair = admit_pair(u1, u2, spacing, mask)
        image = _filter(pair, self.backend, **self._values())
        maps = maps_of(pair, *similarity(pair, choose_eager_backend(self.backend, image)))
        return Solution(
            image, torch.ones(len(image), dtype=torch.long, device=image.device), {}, maps
        )


@recycling
def _filter(pair: Pair, backend: str, levels: int, power: Scalar) -> Tensor:
    (a, b), axes = pair.apart, pair.mean.axes
    transform = _Haar(axes, choose_eager_backend(backend, a, power), scalar(power, a))
    with full_precision(a):
        if len(axes) == 3:
            whole = a.new_ones(()).expand(1, 1, *a.shape[2:])
            mass = whole if pair.valid is None else pair.valid.to(a.dtype)
            change = transform.decimated(a, b, mass, pair.valid is not None, levels)
        else:
            change = transform.undecimated(a, b, pair.valid, levels, 1)
    return pair.restore(change).to(pair.mean.dtype)


class _Haar:
    """Both transforms return the change to the mean, which is exactly 0 where all is kept."""

    def __init__(self, axes: tuple[int, ...], backend: str, power: Scalar) -> None:
        self.axes, self.backend, self.power = axes, backend, power

    def _moments(
        self, a: Tensor, b: Tensor, valid: Tensor | None, dilation: int
    ) -> Sequence[Tensor]:
        return local_moments(a, b, valid, Window(self.axes, (0.25,) * 4, 1, dilation), self.backend)

    @staticmethod
    def _removed(correlation: Tensor, variance: Tensor, power: Scalar) -> Tensor:
        """The share to take from the details between each voxel and its next neighbours."""
        return (1 - ((correlation + 1) / 2).clamp_min(1e-6) ** power) * (variance > 0)

    def undecimated(
        self, a: Tensor, b: Tensor, valid: Tensor | None, levels: int, dilation: int
    ) -> Tensor:
        if (
            not levels
            or not self.axes
            or min([a.shape[axis + 2] for axis in self.axes]) <= dilation
        ):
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
        """A block's seven details share one weight, so they are the block less its mean."""
        if not levels:
            return torch.zeros_like(a)
        moments = self._moments(a, b, mass > 0 if masked else None, 1)
        for axis in self.axes:
            moments = [every_other(each, axis) for each in moments]
        removed, share = piecewise(self._removed, *moments, self.power), restrict(mass, self.axes)
        del moments

        def averaged(x: Tensor, mass: Tensor, share: Tensor) -> Tensor:
            return restrict(x * mass, self.axes) / share.clamp_min(1e-9)

        def change(a: Tensor, b: Tensor, lifted: Tensor, removed: Tensor) -> Tensor:
            lifted, removed = (interpolate(x, self.axes, a.shape[2:]) for x in (lifted, removed))
            return torch.addcmul(lifted, removed, a + b, value=-0.5)

        low_a, low_b = (piecewise(averaged, x, mass, share) for x in (a, b))
        coarser = self.decimated(low_a, low_b, share, masked, levels - 1)
        return piecewise(change, a, b, coarser + removed * (low_a + low_b) / 2, removed)
