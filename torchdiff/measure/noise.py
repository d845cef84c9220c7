"""Estimates of the noise's standard deviation, and the bias of magnitude images."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.image import Image, admit, keep, per_channel, root
from torchdiff.core.moments import Window
from torchdiff.core.runtime import concrete
from torchdiff.core.stencil import gaussian
from torchdiff.measure.blocks import Haar, Sampling, fused_white_noise, haar
from torchdiff.measure.quantile import quantile
from torchdiff.measure.windows import quietest_windows

KINDS = ("white", "correlated", "local")
"""The estimates that layers and commands offer. The local one allows for correlation too."""

FINE = Sampling(1, 2**17)  # more blocks would cost time and gain nothing: this is good to 0.5%
COARSE = (Sampling(2, 2**17), Sampling(3, 2**17))
DENSE = Sampling(1, 2**20)

# How much more a block's variance grows from a lag of 2 to 3 than from 1 to 2: at least this for
# anatomy, and at most this for noise of a grain up to about 0.7 voxel.
_ANATOMY_GROWTH, _NOISE_GROWTH = 1.5, 0.57

_MOST_RISE = 2.5  # of a map over the global figure; more is sooner fine anatomy than noise

Blocks = Callable[[Sampling], Tensor]
"""Gives an image's blocks, so that the image itself need not be in memory."""


def estimate_noise(
    x: Tensor, *, method: str = "wavelet", local: bool = False, mask: Tensor | None = None
) -> Tensor:
    """Estimate the standard deviation of the noise in tissue.

    Args:
        x: An image shaped (N, C, *spatial).
        method: ``"wavelet"`` takes the median absolute diagonal Haar coefficient of the flatter
            half of the tissue, and assumes white noise. ``"correlated"`` also holds for
            interpolated scans and CT, whose noise is missing from that finest band. ``"window"``
            is Gerig's figure, the deviation in the quietest 8x8 window, which reads low.
        local: Return a smooth map, for noise that varies over the scan.
        mask: The voxels to look at. Padding and non-finite voxels are left out anyway.

    Returns:
        Intensity units, shaped (N, C) or for a map like x; 0 for an image without noise. It has
        no gradient.

    >>> x = 100 + 5 * torch.randn(1, 1, 256, 256, generator=torch.Generator().manual_seed(0))
    >>> round(estimate_noise(x).item())
    5
    """
    check_choice("method", method, ("wavelet", "correlated", "window"))
    image = admit(x, mask=mask)
    if method == "window":
        if local:
            raise ValueError('method="window" has no map: use "wavelet" or "correlated".')
        return quietest_windows(image).tissue
    found = measure(blocks_of(image), x.shape, method == "correlated", local, concrete(x))
    return found.map() if local else found.sigma


class Noise(NamedTuple):
    sigma: Tensor
    """Shaped (N, C)."""
    cells: Tensor | None = None
    """The map on a coarse grid."""
    places: Sequence[Tensor] = ()
    """Along each axis, each voxel's coordinate on that grid."""

    def map(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Interpolated to the voxels, for a range of the last axis; (N, C) if there is no map."""
        if self.cells is None:
            return self.sigma
        result, last = self.cells, len(self.places) - 1
        for axis, place in reversed(list(enumerate(self.places))):
            if axis == last:
                place = place.narrow(0, start, (len(place) if stop is None else stop) - start)
            below = place.floor()
            near, far = (result.index_select(axis + 2, at.long()) for at in (below, place.ceil()))
            result = torch.lerp(near, far, (place - below).reshape(-1, *(1,) * (last - axis)))
        return result


def blocks_of(image: Image) -> Blocks:
    return lambda sampling: sampling.take(image)


def measure(
    blocks: Blocks, shape: Sequence[int], correlated: bool, local: bool, fused: bool = False
) -> Noise:
    """`fused` permits the kernel, which pays for its loading only over many calls."""
    taken = blocks(FINE)
    if not shape[0]:
        return Noise(taken.new_zeros(shape[:2]))
    if fused and not (correlated or local):
        return Noise(fused_white_noise(taken))
    fine = haar(taken)
    white = sigma = fine.white_noise()
    if correlated:
        sigma = _with_grain(fine, [haar(blocks(sampling)) for sampling in COARSE], white)
    if not local:
        return Noise(sigma)
    relative, places = _variation(blocks(DENSE), shape[2:], white)
    return Noise(sigma, relative * sigma.reshape(*sigma.shape, *(1,) * len(places)), places)


def _clipped_mean(blocks: Haar, white: Tensor) -> tuple[Tensor, Tensor]:
    """The deviation in the flattest eighth of the tissue, and the number of blocks there.

    Folded anatomy would pass for a grain in a larger share, and a median of integers would move
    in steps.
    """
    flat = blocks.flattest(white, 0.125)
    sizes, count = keep(flat, blocks.size), flat.sum(-1).clamp_min(1)
    limit = 3.5 * sizes.sum(-1) / count
    return sizes.minimum(limit.unsqueeze(-1)).sum(-1) / count * math.sqrt(math.pi / 2), count


def _with_grain(fine: Haar, coarse: list[Haar], white: Tensor) -> Tensor:
    """Add the noise that only blocks with a wider lag see.

    Their variance grows with the lag for two reasons: noise stops cancelling, which levels off,
    and anatomy leaks in, which speeds up. Three lags tell the two apart.
    """
    (first, count), (second, _), (third, _) = (_clipped_mean(b, white) for b in (fine, *coarse))
    unit = first.where(first > 0, 1.0)
    early, late = (second / unit) ** 2 - 1, (third / unit) ** 2 - (second / unit) ** 2
    grain = (
        ((_ANATOMY_GROWTH * early - late) / (_ANATOMY_GROWTH - _NOISE_GROWTH))
        .minimum(early)
        .clamp_min(0)
    )
    found = first * (1 + grain + late.clamp_min(0).minimum(_NOISE_GROWTH * grain)).sqrt()
    # A grain that chance could have made is ignored, so white noise reads as it does without this.
    trust = ((grain - 0.15 - 10 * count.to(grain.dtype).rsqrt()) / 0.25).clamp(0, 1)
    return torch.lerp(white, found, trust * (white > 0))


def _variation(taken: Tensor, shape: Sequence[int], white: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The noise relative to `white` on a coarse grid, and the voxels' places on that grid."""
    blocks, grid, stride = haar(taken), taken.shape[3:], DENSE.stride(shape)
    axes = tuple(axis for axis, size in enumerate(grid) if size > 1)
    # The window then holds some hundreds of independent blocks.
    side = round((40, 40, 6, 4)[len(axes)] / min(stride, 2))
    window, unit = Window(axes, gaussian(1.4, 4), 4), white.where(white > 0, 1.0).unsqueeze(-1)
    tissue = blocks.tissue(white)
    size, steepness = (
        keep(tissue, figure / unit).unflatten(2, grid) for figure in (blocks.size, blocks.steepness)
    )
    steep = quantile(blocks.steepness / unit, tissue, 0.5).reshape(*white.shape, *(1,) * len(grid))
    tissue = tissue.unflatten(2, grid)

    def smoothed(values: Tensor) -> Tensor:
        for axis in axes:
            pad = [0, 0] * (len(grid) - 1 - axis) + [0, -grid[axis] % side]
            values = (
                torch.nn.functional.pad(values, pad).unflatten(axis + 2, (-1, side)).sum(axis + 3)
            )
        return window.total(values, "shift")

    relative, expected = size.new_ones(()), size.new_full((), 2.0)
    for _ in range(3):  # what counts as an edge or an outlier depends on the local noise
        flat = (tissue & (steepness <= steep * expected)).to(size.dtype)
        total = smoothed(flat * size.minimum(3 * expected)) * math.sqrt(math.pi / 2)
        relative = expected = (total + 0.1) / (smoothed(flat) + 0.1)  # far from tissue it is 1
        for axis in axes:
            expected = expected.repeat_interleave(side, axis + 2).narrow(axis + 2, 0, grid[axis])
    # Under pure noise half the blocks are flat. Far fewer mean layers, as in the scalp, not noise.
    share = smoothed((tissue & (steepness <= steep * expected)).to(size.dtype))
    share = (share + 0.1) / (smoothed(tissue.to(size.dtype)) + 0.1)
    change = relative.clamp(1e-3, _MOST_RISE).log()
    change = change.minimum(change * (share / 0.4).clamp_max(1) ** 2)
    # Differences of a few percent are mostly chance, and a filter does better without them.
    change = change * (change**2 / (change**2 + 0.08**2))
    places = [
        ((torch.arange(n, device=size.device).to(size.dtype) - 0.5) / stride - (side - 1) / 2)
        .div(side).clamp(0, cells - 1)
        for n, cells in zip(shape, relative.shape[2:], strict=True)
    ]  # fmt: skip
    return change.exp(), places


def measure_image(image: Image, kind: str, fused: bool = False) -> Noise:
    return measure(blocks_of(image), image.values.shape, kind != "white", kind == "local", fused)


def noise_level(
    image: Image, sigma: Scalar | None, kind: str = "white", backend: str = "shift"
) -> Tensor:
    """The given or else the estimated noise, shaped to broadcast to the image."""
    if sigma is None:
        found = measure_image(image, kind, backend == "fused" and concrete(image.values)).map()
        return found.view(*found.shape, *(1,) * (image.values.ndim - found.ndim))
    check_range("sigma", sigma, zero=True)
    return per_channel("sigma", sigma, image.values)


def remove_rician_bias(y: Tensor, sigma: Scalar) -> Tensor:
    """Remove the offset that noise gives a magnitude image: sqrt(max(y^2 - sigma^2, 0)).

    Args:
        y: A filtered magnitude image shaped (N, C, *spatial).
        sigma: The noise before filtering: a number, (N, C), or a map that broadcasts to `y`.

    >>> remove_rician_bias(torch.tensor([[[5.0, 2.0]]]), 3.0)
    tensor([[[4., 0.]]])
    """
    image = admit(y)
    valid, level = image.valid(), noise_level(image, sigma)
    u = keep(valid, image.values)
    return keep(valid, root((u - level).clamp_min(0) * (u + level)), image.values).to(image.dtype)
