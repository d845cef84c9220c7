"""The linear steps of a simulated scan: resampling, shaping noise and back-projection."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from presets.sources import VIEWS
from scipy import ndimage, sparse
from torch import Tensor

FREQUENCIES = np.linspace(0, 1, 65)  # in units of the highest that the voxels can hold


def blurred(x: Tensor, damping: float = 6) -> Tensor:
    return along_axes(x, [resampling(n, n, np.exp(-damping * FREQUENCIES**2)) for n in x.shape])


def gaussian(x: Tensor, widths: Sequence[float]) -> Tensor:
    """Return x under a Gaussian blur. `widths` are standard deviations in voxels."""
    lines = [np.eye(size, dtype=np.float32) for size in x.shape]
    blurs = [ndimage.gaussian_filter(eye, (w, 0)) for eye, w in zip(lines, widths, strict=True)]
    return along_axes(x, [torch.from_numpy(blur) for blur in blurs])


def interpolation(size: int, places: Tensor, kind: str) -> Tensor:
    """Return the matrix that interpolates `size` voxels at `places`: linear, cubic or sinc."""
    if kind == "sinc":
        waves = torch.cos((places[:, None] + 0.5) * torch.arange(size) * math.pi / size)
        waves[:, 1:] *= math.sqrt(2)
        return waves @ _cosines(size) / math.sqrt(size)

    def basis(at: Tensor) -> Tensor:
        distance = (at.clamp(0, size - 1)[:, None] - torch.arange(size)).abs()
        weights = (1 - distance).relu()
        if kind == "cubic":
            weights = (2 - distance).relu() ** 3 - 4 * weights**3
        return weights / weights.sum(1, keepdim=True)

    return torch.linalg.solve(basis(torch.arange(float(size))), basis(places), left=False)


def along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    first, second, third = matrices
    x = (first @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
    return second @ x @ third.T


@functools.cache
def _cosines(size: int) -> Tensor:
    grid = torch.arange(size)
    return F.normalize(torch.cos(grid[:, None] * (grid + 0.5) * math.pi / size), dim=1)


def resampling(size: int, new_size: int, window: np.ndarray) -> Tensor:
    """Keeps the middle of k-space, as a scanner does, and weighs it by the window."""
    weights = torch.tensor(np.interp(np.arange(new_size) / new_size, FREQUENCIES, window)).float()
    kept = weights[:, None] * _cosines(size)[:new_size]
    return _cosines(new_size).T @ kept * math.sqrt(new_size / size)


def circulant(size: int, window: np.ndarray) -> Tensor:
    """Gives white noise the window as its spectrum, and keeps its variance."""
    taps = np.fft.irfft(np.interp(2 * np.fft.rfftfreq(size), FREQUENCIES, window), size)
    lags = np.arange(size)[:, None] - np.arange(size)
    return torch.tensor(taps[lags] / np.linalg.norm(taps)).float()


def correlation(noise: Tensor, axis: int) -> Tensor:
    return (noise * noise.roll(1, axis)).mean() / noise.square().mean()


def ray_count(side: int) -> int:
    return int(1.42 * side) + 4


@functools.cache
def _back_projection(side: int) -> sparse.csr_array:
    """From (views, rays) to a square of pixels, with linear interpolation."""
    rays, angles = ray_count(side), np.arange(VIEWS) * math.pi / VIEWS
    down, across = (grid.reshape(-1, 1) - side / 2 for grid in np.indices((side, side)))
    places = across * np.cos(angles) - down * np.sin(angles) + rays / 2
    below = np.floor(places).astype(int) + rays * np.arange(VIEWS)
    weights = np.stack([1 - places % 1, places % 1], -1).astype(np.float32)
    starts = np.arange(side * side + 1) * 2 * VIEWS
    columns = np.stack([below, below + 1], -1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (side**2, VIEWS * rays))


def back_projected(
    deviations: Tensor, kernel: np.ndarray, shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Return the filtered back-projection of the rays' noise, and its sigma map, of unit RMS."""
    side = max(shape[:2])
    ramp = circulant(ray_count(side), FREQUENCIES * kernel)
    rays = ramp @ (deviations[..., None] * torch.randn(*deviations.shape, shape[2]))
    noise, variance = (
        torch.from_numpy(_back_projection(side) @ values.flatten(0, 1).numpy())
        for values in (rays, deviations[..., None].square())
    )
    noise, variance = (
        v.unflatten(0, (side, side))[: shape[0], : shape[1]] for v in (noise, variance)
    )
    sigma = (variance / variance.mean()).sqrt()
    return noise / (noise / sigma).std(), sigma
