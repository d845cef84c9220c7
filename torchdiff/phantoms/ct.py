"""Water bodies with inserts, and their reconstruction from even and odd views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import check_choice, check_count, check_range

_WATER = 0.019 * 256  # attenuation across a field of view of 256 mm
_PLACES = ((-0.24, -0.24), (-0.24, 0.24), (0.24, -0.24), (0.24, 0.24))
_HALF_SIDE = 0.16


class CTPair(NamedTuple):
    """Reconstructions in HU, each shaped (1, 1, size, size) or (1, 1, size, size, slices)."""

    first: Tensor
    """From the even views."""
    second: Tensor
    """From the odd views."""
    truth: Tensor
    """From all views without noise, so it has the kernel's blur."""


def ct_phantom(
    size: int = 256,
    *,
    aspect: float = 1.0,
    contrasts: Sequence[float] = (20, 40, 60, 100),
    details: int = 0,
    seed: int = 0,
) -> Tensor:
    """A water cylinder in air, in HU, shaped (1, 1, size, size).

    Args:
        size: The side in pixels.
        aspect: Below 1 the body is an ellipse, whose noise varies from place to place.
        contrasts: Up to four square inserts, tilted by 4 degrees. `ct_edges` finds their edges.
        details: The number of small dots and rods of 30 to 150 HU to scatter over the body.
        seed: Chooses those.
    """
    check_count("size", size, least=16)
    check_range("aspect", aspect, most=1)
    if len(contrasts) > len(_PLACES):
        raise ValueError(f"contrasts={contrasts} are too many: give up to four.")
    fine = (np.arange(4 * size) + 0.5) / (2 * size) - 1
    y, x = fine[:, None], fine[None, :]

    def turned(centre: Sequence[float] | np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
        a, b, cos, sin = y - centre[0], x - centre[1], np.cos(angle), np.sin(angle)
        return a * cos + b * sin, b * cos - a * sin

    units = np.where(np.hypot(y / aspect, x) < 0.9, 0.0, -1000.0)
    for contrast, place in zip(contrasts, _PLACES, strict=False):
        units += contrast * (np.maximum(*np.abs(turned(place, np.radians(4)))) < _HALF_SIDE)
    random = np.random.default_rng(seed)
    for _ in range(details):
        along, across = turned(
            random.uniform(-0.55, 0.55, 2) * (aspect, 1), random.uniform(0, np.pi)
        )
        radius = random.uniform(1, 2.5) * 2 / size
        inside = np.hypot(along / random.choice([1, 1, 6]), across) < radius
        units += random.choice([-1, 1]) * random.uniform(30, 150) * inside
    return torch.tensor(units.reshape(size, 4, size, 4).mean((1, 3)), dtype=torch.float32)[
        None, None
    ]


def ct_edges(size: int = 256) -> list[tuple[slice, slice]]:
    """For each insert of `ct_phantom`, the rows and columns around its left edge."""

    def around(centre: float, half: float) -> slice:
        return slice(round((centre - half + 1) * size / 2), round((centre + half + 1) * size / 2))

    return [(around(y, 0.85 * _HALF_SIDE), around(x - _HALF_SIDE, 0.1)) for y, x in _PLACES]


def simulate_ct(
    body: Tensor,
    *,
    slices: int | None = None,
    views: int = 800,
    noise: float = 12.0,
    kernel: str = "shepp-logan",
    seed: int = 0,
) -> CTPair:
    """Scan a slice with parallel rays and Poisson noise, and reconstruct each half of the views.

    Args:
        body: HU, shaped (1, 1, size, size), with air outside the inscribed circle.
        slices: Scan it so many times, and stack the results on a third axis.
        views: The number of angles over half a turn.
        noise: The standard deviation, in HU, of the pair's mean at the centre. It sets the dose.
        kernel: scikit-image's ``"ramp"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or
            ``"hann"``.
        seed: Chooses the noise.
    """
    from skimage.transform import iradon, radon

    check_choice("kernel", kernel, ("ramp", "shepp-logan", "cosine", "hamming", "hann"))
    check_count("views", views, least=4)
    check_count("slices", 1 if slices is None else slices, least=1)
    check_range("noise", noise)
    size = body.shape[-1]
    if body.shape != (1, 1, size, size):
        raise ValueError(f"the body has shape {tuple(body.shape)}: give (1, 1, size, size).")
    angles, water = np.arange(views) * 180 / views, _WATER / size
    lines = radon(water * (1 + body[0, 0].double().numpy() / 1000), angles)

    def reconstruct(sinogram: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        return 1000 * (iradon(sinogram[:, part], angles[part], filter_name=kernel) / water - 1)

    # The noise falls with the root of the dose, so one draw at a dose of 1 gives the dose needed.
    trial = np.random.default_rng(0).standard_normal(lines.shape) * np.exp(lines / 2)
    middle = slice(size * 3 // 8, size * 5 // 8)
    photons = (reconstruct(trial)[middle, middle].std() / noise) ** 2
    random, scans = np.random.default_rng(seed), []
    for _ in range(slices or 1):
        measured = -np.log(np.maximum(random.poisson(photons * np.exp(-lines)), 1) / photons)
        scans.append([reconstruct(measured, slice(start, None, 2)) for start in (0, 1)])
    first, second = torch.tensor(np.stack(scans, -1), dtype=torch.float32).contiguous()
    truth = torch.tensor(reconstruct(lines), dtype=torch.float32)[..., None].expand_as(first)
    return CTPair(*[(v if slices else v[..., 0])[None, None] for v in (first, second, truth)])
