"""Matching the intensities of a repeat to the first scan's: a scale, an offset, and shading."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.polynomial import legendre
from scipy import ndimage

from torchdiff.measure.resampling import Array

_MOST_VOXELS, _MOST_BLOCKS = 1_200_000, 20_000
_DEGREES = (1, 2, 4, 6)  # of the polynomials that are tried
_WORTHWHILE = 0.05  # a higher degree must remove this fraction of the squared difference
_RIDGE = 1e-5  # keeps a polynomial flat where there is no tissue


class Intensities(NamedTuple):
    """The repeat times `gain`, plus `offset`, is at the first scan's intensities."""

    scale: float
    """The typical gain."""
    gain: float | Array
    offset: float | Array
    shading: float = 0.0
    """The 90th percentile of the gain's relative departure from the typical one, in tissue."""


def thinned(volume: Array) -> Array:
    """Evenly spaced voxels from all over a large volume, enough for a statistic of the whole."""
    strides = np.ones(volume.ndim, int)
    while (sizes := np.array(volume.shape) / strides).prod() > _MOST_VOXELS:
        strides[sizes.argmax()] += 1
    return volume[*[slice(None, None, stride) for stride in strides]]


def matched(first: Array, second: Array, valid: Array) -> Intensities:
    """The intensity match of two aligned 3-D volumes.

    Shading is fitted only if it is significant.
    """
    scale, offset = line(*map(thinned, (first, second, valid)))
    found = _shading(first, second, valid, scale, offset) if valid.any() else None
    if found is None:
        return Intensities(scale, scale, offset)
    gain, added = found
    levels = thinned(first)[thinned(valid)]
    gains = thinned(gain)[thinned(valid)][levels >= levels.mean()][::7]
    typical = float(np.median(gains)) if len(gains) else scale
    spread = float(np.quantile(np.abs(gains / typical - 1), 0.9)) if len(gains) else 0.0
    return Intensities(typical, gain, added, spread)


def line(a: Array, b: Array, valid: Array) -> tuple[float, float]:
    """The gain and the offset that take b to a. Blurring keeps the noise from lowering the gain."""
    if not valid.any():
        return 1.0, 0.0
    x, y = (ndimage.uniform_filter(np.where(valid, v, 0), 5)[valid].astype(float) for v in (a, b))
    fraction = ndimage.uniform_filter(valid.astype(a.dtype), 5)[valid]
    x, y = x / fraction, y / fraction
    for _ in range(4):  # what only one scan shows is left out
        gain, offset = _matched_moments(x, y)
        rest = x - gain * y
        rest = np.abs(rest - np.median(rest[::5]))
        if (is_shared := rest <= max(1.5 * x.std(), 6 * np.median(rest[::5]))).all():
            break
        x, y = x[is_shared], y[is_shared]
    return gain, offset


def _matched_moments(x: Array, y: Array) -> tuple[float, float]:
    if not (x.std() > 0 and y.std() > 0) or np.corrcoef(x, y)[0, 1] < 0.9:  # no contrast to go by
        is_bright = x.mean() > x.std() and y.mean() > y.std() and min(x.min(), y.min()) > 0
        return (float(x.mean() / y.mean()), 0.0) if is_bright else (1.0, float((x - y).mean()))
    gain = x.std() / y.std()
    return float(gain), float(x.mean() - gain * y.mean())


def _shading(
    a: Array, b: Array, valid: Array, scale: float, offset: float
) -> tuple[Array, Array] | None:
    """Maps of the gain and the offset that take b to a, from the overall ones.

    The difference of the two is fitted as a polynomial times their mean. Unlike either scan, the
    mean has noise that is independent of the difference's.
    """
    sides = np.ones(3, int)
    while (counts := np.array(a.shape) / sides).prod() > min(_MOST_BLOCKS, a.size / 27):
        sides[counts.argmax()] += 1
        if (sides > a.shape).any():
            return None
    inside = torch.from_numpy(valid)
    x, y, cover = (
        F.avg_pool3d(torch.where(inside, each, 0)[None], sides.tolist())[0].double().numpy()
        for each in (torch.from_numpy(a), torch.from_numpy(b), torch.ones(()))
    )
    blocks = np.nonzero(cover > 0.5)
    x, y = x[blocks] / cover[blocks], y[blocks] / cover[blocks] * scale + offset
    if len(x) < 50 or not (unit := math.sqrt(np.mean((x + y) ** 2)) / 2):
        return None
    apart, mean = (x - y) / unit, (x + y) / (2 * unit)
    centres = [(at + 0.5) * side for at, side in zip(blocks, sides, strict=True)]
    best, chosen, count = apart, None, 2
    for degree in _DEGREES:
        caps = [min(degree, size // 3) for size in cover.shape]
        orders = [o for o in itertools.product(*[range(n + 1) for n in caps]) if sum(o) <= degree]
        if 20 * len(orders) > len(x):
            break
        i, j, k = (_legendre(at, n, degree) for at, n in zip(centres, a.shape, strict=True))
        columns = np.stack([mean * i[p] * j[q] * k[r] for p, q, r in orders] + [0 * mean + 1], 1)
        weights, rest = _robust_fit(columns, apart)
        limit = 25 * np.median(best**2)
        before, after = (np.minimum(each**2, limit).sum() for each in (best, rest))
        if after < (1 - max(_WORTHWHILE, 4 * (len(weights) - count) / len(x))) * before:
            best, chosen, count = rest, (degree, orders, weights), len(weights)
    if chosen is None:
        return None
    degree, orders, weights = chosen
    table = np.zeros([degree + 1] * 3, np.float32)
    table[*np.transpose(orders)] = weights[:-1]
    terms = [_legendre(np.arange(n) + 0.5, n, degree).astype(np.float32) for n in a.shape]
    factors = map(torch.from_numpy, (table / 2, *terms))
    inverse = (
        torch.einsum("pqr,pi,qj,rk->ijk", *factors).clamp_(-0.6, 0.6).neg_().add_(1).reciprocal_()
    )
    gain = (2 * inverse).sub_(1)  # which is (1 + p / 2) / (1 - p / 2)
    return (gain * scale).numpy(), inverse.mul_(weights[-1] * unit).add_(gain, alpha=offset).numpy()


def _legendre(places: Array, size: int, degree: int) -> Array:
    return legendre.legvander(2 * places / size - 1, degree).T


def _robust_fit(columns: Array, values: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals of a least-squares fit with Cauchy weights."""
    weights, ridge = np.ones(len(values)), _RIDGE * len(values) * np.eye(columns.shape[1])
    for _ in range(4):
        weighted = columns.T * weights
        solution = np.linalg.solve(weighted @ columns + ridge, weighted @ values)
        rest = values - columns @ solution
        weights = 1 / (1 + np.square(rest / (4 * np.median(np.abs(rest)) + 1e-12)))
    return solution, rest
