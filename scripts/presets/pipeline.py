"""What is done to a scan after its reconstruction: resampling, smoothing and export."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from presets.example import Dice, Example
from presets.operators import along_axes, blurred, gaussian, interpolation
from scipy.spatial.transform import Rotation
from torch import Tensor

Acquire = Callable[[Sequence[int], float | None], Example]
"""From the greatest shape, and the slices' thickness in pixels if it matters, to a scan."""


def resampled(dice: Dice, acquire: Acquire, shape: Sequence[int], slices: bool) -> Example:
    """A scan that was acquired on another grid than the one that it has."""
    ways, fractions = (_zoomed, _turned, _smoothed, _resliced), (0.42, 0.3, 0.16, 0.12)
    way = ways[dice.random.choice(len(ways), p=fractions)]
    return (_zoomed if slices and way is _resliced else way)(dice, acquire, shape, slices)


def _through(
    example: Example, linear: Callable[[Tensor], Tensor], for_maps: Callable[[Tensor], Tensor]
) -> Example:
    """`for_maps` is the same step by an interpolation that does not overshoot."""
    noise = linear(example.noise)
    kept = noise.square().mean().sqrt()
    return Example(
        noisy=linear(example.noisy),
        clean=linear(example.clean),
        sigma=for_maps(example.sigma) * kept,
        tissue=for_maps(example.tissue.float()) > 0.5,
        noise=noise / kept,
        floor=for_maps(example.floor),
    )


def _interpolated(
    dice: Dice, example: Example, factors: Sequence[float], shape: Sequence[int]
) -> Example:
    kind = dice.random.choice(["linear", "cubic", "sinc"], p=(0.5, 0.3, 0.2))
    steps, for_maps = [], []
    for size, factor, most in zip(example.noisy.shape, factors, shape, strict=True):
        shift = 0 if factor == 1 else dice.random.uniform(-0.5, 0.5)
        places = (torch.arange(min(int(size * factor), most)) + 0.5 + shift) / factor - 0.5
        steps.append(interpolation(size, places, kind))
        for_maps.append(interpolation(size, places, "linear"))
    return _through(example, lambda x: along_axes(x, steps), lambda x: along_axes(x, for_maps))


def _zoomed(dice: Dice, acquire: Acquire, shape: Sequence[int], slices: bool) -> Example:
    factor = 2 if dice.chance(0.3) else dice.between(1.05, 3.5)
    factors = [factor, factor, 1 if slices or dice.chance(0.4) else factor]
    acquired = [math.ceil(size / each) for size, each in zip(shape, factors, strict=True)]
    return _interpolated(dice, acquire(acquired, None), factors, shape)


def _resliced(dice: Dice, acquire: Acquire, shape: Sequence[int], slices: bool) -> Example:
    thickness = dice.between(1.5, 6)
    example = acquire([*shape[:2], max(math.ceil(shape[2] / thickness), 2)], thickness)
    return _interpolated(dice, example, [1, 1, thickness], shape)


def _turned(dice: Dice, acquire: Acquire, shape: Sequence[int], slices: bool) -> Example:
    """As in a registration. Its noise is stronger where the two grids' voxels meet."""
    example, in_plane = acquire(shape, None), slices or dice.chance(0.3)
    sizes = torch.tensor(example.noisy.shape)
    angles = dice.random.normal(0, 0.25, 3) * (not in_plane, not in_plane, 1)
    turn = torch.tensor(Rotation.from_rotvec(angles).as_matrix()).float()
    centred = torch.meshgrid([torch.arange(n) - (n - 1) / 2 for n in sizes], indexing="ij")
    grid = (torch.stack(centred, -1) @ turn * (2 / sizes)).flip(-1)[None]
    options = {"padding_mode": "reflection", "align_corners": False}

    def linear(x: Tensor) -> Tensor:
        return F.grid_sample(x[None, None], grid, **options)[0, 0]

    def cubic(x: Tensor) -> Tensor:
        planes = F.grid_sample(x.movedim(2, 0)[None], grid[..., 0, 1:], "bicubic", **options)
        return planes[0].movedim(0, 2)

    return _through(example, cubic if in_plane and dice.chance(0.25) else linear, linear)


def _smoothed(dice: Dice, acquire: Acquire, shape: Sequence[int], slices: bool) -> Example:
    example, width = acquire(shape, None), dice.between(0.4, 1.3)
    widths = [width, width, 0 if slices or dice.chance(0.4) else width]
    return _through(example, lambda x: gaussian(x, widths), lambda x: x)


def exported(dice: Dice, example: Example, ct: bool) -> Example:
    """Rounding, masking and clipping."""
    noisy, clean, sigma, tissue = example[:4]
    if dice.chance(0.3):
        step = float(sigma[::3, ::3].median()) * dice.between(0.1, 1.2)
        noisy = (noisy / step).round() * step
    if dice.chance(0.2) and tissue.any():
        outside = -2.0 if ct and dice.chance(0.3) else 0.0
        kept = blurred(tissue.float()) > dice.random.uniform(0.05, 0.9)
        noisy, clean = noisy.where(kept, outside), clean.where(kept, outside)
        tissue = tissue & kept
    if dice.chance(0.12) and tissue.sum() > 500:
        fractions = torch.tensor([dice.random.uniform(0, 0.3), dice.random.uniform(0.6, 1)])
        low, high = noisy[tissue][::5].quantile(fractions.float()).tolist()
        low = low if dice.chance(0.6) else -math.inf
        high = high if dice.chance(0.6) else math.inf
        noisy, clean = noisy.clamp(low, high), clean.clamp(low, high)
    return example._replace(noisy=noisy, clean=clean, tissue=tissue)
