"""Palma's two regions: the strongest edges, and the largest stretch without any."""

import itertools
import math
import warnings

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2

from torchdiff.kernels.aliases import Array
from torchdiff.kernels.selection import select

_SMALLEST_REGION = 32
_SAMPLE = 50_000  # voxels, from which classes and medians are taken
_GOLDEN = 2654435769  # 2^32 over the golden ratio, whose multiples spread most evenly
_MAD_TO_SIGMA = 1.48


def thinned(where: Array, most: int) -> Array:
    """The flat indices of about `most` of a region's voxels.

    A voxel's position alone decides, so a slightly different region gives almost the same sample.
    """
    index = np.flatnonzero(where)
    scatter = index.astype(np.uint32) * np.uint32(_GOLDEN)
    return index if len(index) <= most else index[scatter < 2**32 * most / len(index)]


def _structure(lengths: tuple[float, ...], connectivity: int) -> Array:
    structure = ndimage.generate_binary_structure(len(lengths), connectivity)
    for axis, length in enumerate(lengths):
        if length == math.inf:
            structure.swapaxes(0, axis)[[0, 2]] = False
    return structure


def edge_region(u: Array, tissue: Array, lengths: tuple[float, ...]) -> Array:
    """Canny's edges at sigma 1, with hysteresis at the 80% and 90% quantiles of the gradient."""
    widths = [1 / length for length in lengths]
    smooth = ndimage.gaussian_filter(np.where(tissue, u, 0), widths, mode="nearest", truncate=3)
    if not tissue.all():  # the rim of the padding is no edge
        cover = ndimage.gaussian_filter(tissue.astype(u.dtype), widths, mode="nearest", truncate=3)
        smooth /= np.maximum(cover, 1e-6)
    axes = [axis for axis, length in enumerate(lengths) if length < math.inf]
    slopes = [np.gradient(smooth, lengths[axis], axis=axis) for axis in axes]
    size = np.sqrt(np.sum([slope * slope for slope in slopes], 0))
    low, high = np.quantile(size[tissue], [0.8, 0.9])
    at = np.nonzero(tissue & (size > low))
    # Keep the ridge: voxels at least as steep as both neighbours along the gradient.
    direction = np.stack(
        [slope[at] / lengths[axis] for slope, axis in zip(slopes, axes, strict=True)]
    )
    direction = np.rint(direction / np.abs(direction).max(0)).astype(np.intp)
    ridge, here = np.ones(len(at[0]), bool), size[at]
    for sign in (1, -1):
        other = list(at)
        for axis, step in zip(axes, direction, strict=True):
            other[axis] = np.clip(at[axis] + sign * step, 0, u.shape[axis] - 1)
        ridge &= here >= size[tuple(other)]
    weak = np.zeros(u.shape, bool)
    weak[at] = ridge
    labels, count = ndimage.label(weak, _structure(lengths, u.ndim))
    strong = np.zeros(count + 1, bool)
    strong[labels[at][ridge & (here >= high)]] = True
    return strong[labels]


def _median(u: Array, radii: list[int]) -> Array:
    """A median filter by a sorting network. SciPy's would take longer than the whole method."""
    padded, result = np.pad(u, [(r, r) for r in radii], "edge"), np.empty_like(u)
    corners = list(itertools.product(*[range(2 * r + 1) for r in radii]))
    rows = max(20_000 // u[0].size, 1)  # a few at a time, which stay in the cache
    for start in range(0, len(u), rows):
        part = result[start : start + rows]
        views = [
            padded[start:][tuple(slice(c, c + n) for c, n in zip(at, part.shape, strict=True))]
            for at in corners
        ]
        part[:] = select(views, (len(views) // 2,), np.minimum, np.maximum)[0]
    return result


def _eroded(classes: Array, radii: list[int]) -> Array:
    """0 wherever another class is within the box. SciPy's filters would take ten times as long."""
    for axis, radius in enumerate(radii):
        lines = classes.swapaxes(0, axis)
        for _ in range(radius):
            same = lines[1:] == lines[:-1]
            lines[1:] *= same
            lines[:-1] *= same
    return classes


def planar_region(u: Array, tissue: Array, lengths: tuple[float, ...], sigma: float) -> Array:
    """The largest piece of one intensity class, eroded clear of its edges. May be empty."""
    radius = 1 if sum(length < math.inf for length in lengths) == 3 else 2
    radii = [radius if length < math.inf else 0 for length in lengths]
    smooth, chosen = _median(np.where(np.isfinite(u), u, 0), radii), thinned(tissue, _SAMPLE)
    sample = _without_air(smooth.ravel()[chosen].astype(np.float64), sigma)
    if sample.size < _SMALLEST_REGION:
        return np.zeros(u.shape, bool)
    classes = np.zeros(u.shape, np.uint8)
    for label, (low, high) in enumerate(_intensity_classes(sample, sigma), 1):
        classes[(smooth >= u.dtype.type(low)) & (smooth <= u.dtype.type(high))] = label
    # A speck that the median hid, such as a bubble of gas, would be mistaken for very strong noise.
    residue = np.abs(u - smooth)
    usual = _MAD_TO_SIGMA * float(np.median(residue.ravel()[chosen]))
    classes *= tissue & (residue <= 5 * max(sigma, usual))
    core = _eroded(classes, [r + 1 if r else 0 for r in radii]) > 0
    labels, _ = ndimage.label(core, _structure(lengths, 1))
    counts = np.bincount(labels[core], minlength=1)
    return core & (labels == counts.argmax()) & (counts.max() >= _SMALLEST_REGION)


def _without_air(sample: Array, sigma: float) -> Array:
    darkest = np.quantile(sample, 0.001) if sample.size else 0.0
    if darkest < -10 * sigma:  # CT's air lies far below 0, and its tissue near it
        return sample[sample >= darkest / 2]
    if darkest >= 0:  # MR's air is noise about 0
        return sample[sample >= 3 * sigma]
    return sample


def _intensity_classes(sample: Array, sigma: float) -> list[tuple[float, float]]:
    """The limits of up to four classes, by k-means."""
    start = np.quantile(sample, [0.125, 0.375, 0.625, 0.875])
    with warnings.catch_warnings(action="ignore"):  # an image may have fewer than four classes
        means, members = kmeans2(sample, start, 30, minit="matrix")
    # Classes closer than the noise are one tissue.
    order = np.argsort(means)
    tissues = np.r_[0, np.cumsum(np.diff(means[order]) > sigma)]
    merged, limits = tissues[np.argsort(order)][members], []
    for label in np.unique(merged):
        # The far tails hold whatever is too rare for a class of its own, such as bone.
        values = sample[merged == label]
        centre = np.median(values)
        radius = max(4 * np.median(np.abs(values - centre)), 2 * sigma)
        limits.append((max(values.min(), centre - radius), min(values.max(), centre + radius)))
    return limits
