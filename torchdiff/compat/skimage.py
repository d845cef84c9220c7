"""scikit-image's `random_walker`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from skimage.util import img_as_float
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.piecewise import piecewise
from torchdiff.schemes.weighted import RandomWalker, conductance

__all__ = ["random_walker"]

_MODES = ("cg_mg", "cg", "bf", "cg_j", None)
_OFFSET = 1e-10  # which scikit-image adds to every conductance
_SINGLE = 1e-4  # the finest tolerance that is solved in float32
_SMALL = 2**18  # up to so many voxels, float64 is always used, since only it resolves the offset
_EXACT = 1e-10  # the tolerance of mode "bf", for a volume too large to factorise
_WIDEST_CUT = 2000  # in voxels; the cost of a factorisation grows with its cube


def random_walker(
    data: Any,
    labels: Any,
    beta: float = 130,
    mode: str | None = "cg_j",
    tol: float = 1.0e-3,
    copy: bool = True,
    return_full_prob: bool = False,
    spacing: Sequence[float] | None = None,
    *,
    prob_tol: float = 1e-3,
    channel_axis: int | None = None,
) -> NDArray[Any]:
    """scikit-image's function of this name, with its conductances and its numbering of labels.

    Args:
        data: An array with two or three axes, and one more if it has a `channel_axis`.
        labels: Positive for seeds, 0 for the voxels to segment, and negative for those left out.
        beta: The higher it is, the less a walker crosses edges.
        mode: ``"bf"`` solves exactly. ``"cg"``, ``"cg_j"`` and ``"cg_mg"`` all run `RandomWalker`.
        tol: The relative residual at which the three "cg" modes stop.
        copy: It has no effect, since `labels` is never changed.
        return_full_prob: Return the probability of each label, in the first axis.
        spacing: The step along each axis. It scales the differences, and not the flux.
        prob_tol: It has no effect, since the probabilities always lie between 0 and 1.
        channel_axis: The axis of `data` that holds channels, if there is one.

    Returns:
        The most probable labels, numbered from 1 without gaps, or the probabilities in float64.
    """
    if mode not in _MODES:
        raise ValueError(f"{mode} is not a valid mode: choose from {', '.join(map(str, _MODES))}.")
    check_range("beta", beta, zero=True)
    labels = np.asarray(labels)
    data = _channels_first(np.asarray(data), labels.shape, channel_axis)
    if spacing is not None and len(spacing) != labels.ndim:
        raise ValueError(f"spacing={spacing} is incorrect: give one number per spatial dimension.")
    if not labels.max() > 0:
        raise ValueError("No seeds provided in label image: mark some with a positive value.")
    is_free = labels == 0
    if not is_free.any():
        return _unchanged(labels, return_full_prob, "no voxel has the label 0")
    seeds, mask = _renumbered(labels), None
    if labels.min() < 0:
        regions = ndimage.label(labels >= 0)[0]
        mask = np.isin(regions, np.unique(regions[labels > 0]))
        if not (is_free := is_free & mask).any():
            labels = np.where(labels == 0, -1, labels)
            return _unchanged(labels, return_full_prob, "all unlabeled pixels are isolated")

    tolerance = _EXACT if mode == "bf" else max(tol, 1e-15)
    is_single = tolerance >= _SINGLE and labels.size > _SMALL
    w = _conductance(data, beta, spacing, torch.float32 if is_single else torch.float64)
    if mode == "bf" and labels.size / max(labels.shape) <= _WIDEST_CUT:
        p = _factorised(w[0].numpy(), seeds, is_free)
    else:
        marks = torch.from_numpy(seeds if mask is None else seeds.clip(0))[None, None]
        inside = None if mask is None else torch.from_numpy(mask)
        p = RandomWalker(tolerance=min(tolerance, 1.0))(marks, conductance=w, mask=inside)
    del w
    if return_full_prob:
        return p[0].double().numpy()
    best = piecewise(lambda part: part.max(1, keepdim=True).indices.int(), p)[0, 0].add_(1).numpy()
    result = seeds.astype(labels.dtype)
    np.copyto(result, best, "unsafe", is_free)
    return result


def _channels_first(data: NDArray[Any], shape: Sequence[int], axis: int | None) -> NDArray[Any]:
    """The data as floats, scaled as scikit-image scales integers, and shaped (C, *spatial)."""
    data = data[None] if axis is None else np.moveaxis(data, axis, 0)
    if data.ndim not in (3, 4):
        raise ValueError(
            f"data has {data.ndim - 1} spatial dimensions, but must be of dimension 2 or 3: give "
            "channel_axis if one of its axes holds channels, and leave it out otherwise."
        )
    if data.shape[1:] != tuple(shape):
        raise ValueError(f"Incompatible data and labels shapes: {data.shape[1:]} and {shape}.")
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    return np.require(img_as_float(data), requirements=("C", "W"))


def _unchanged(labels: NDArray[Any], as_probabilities: bool, cause: str) -> NDArray[Any]:
    """What scikit-image returns if there is nothing to segment."""
    warnings.warn(f"Returning provided labels, since {cause}.", stacklevel=3)
    if not as_probabilities:
        return labels.copy()
    return np.concatenate([np.atleast_3d(labels == k) for k in np.unique(labels) if k > 0], -1)


def _renumbered(labels: NDArray[Any]) -> NDArray[Any]:
    """The labels as consecutive small integers, in the same order and with 0 unchanged."""
    is_marked = labels != 0
    values, ranks = np.unique(labels[is_marked], return_inverse=True)
    ranks -= np.count_nonzero(values < 0)
    seeds = np.zeros(labels.shape, np.int8 if len(values) < 128 else np.int32)
    seeds[is_marked] = ranks + (ranks >= 0)
    return seeds


def _conductance(
    data: NDArray[Any], beta: float, spacing: Sequence[float] | None, dtype: torch.dtype
) -> Tensor:
    """exp(-beta d^2 / (10 s sqrt(C))), for the slope d and the standard deviation s of the data."""
    guide = torch.from_numpy(data)[None]
    guide = guide.to(torch.promote_types(guide.dtype, dtype))
    if not math.isfinite(deviation := float(guide.std(correction=0))):
        raise ValueError("data holds NaN or infinity: replace those, and give them the label -1.")
    steps = [1.0] * (data.ndim - 1) if spacing is None else [float(step) for step in spacing]
    finest = min(step for step, size in zip(steps, data.shape[1:], strict=True) if size > 1)
    squared = 10 * deviation * math.sqrt(len(data)) / beta if beta and deviation else 1e60
    return conductance(guide, finest * math.sqrt(squared), spacing=steps).to(dtype).add_(_OFFSET)


def _factorised(w: NDArray[Any], seeds: NDArray[Any], is_free: NDArray[Any]) -> Tensor:
    """The probabilities by a sparse direct solve, which no range of conductances slows down."""
    index, is_active = np.arange(seeds.size).reshape(seeds.shape), (is_free | (seeds > 0)).ravel()
    arcs = sparse.csr_array((seeds.size, seeds.size))
    for axis, weights in enumerate(w):
        near, far = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        values = weights.ravel()[near] * (is_active[near] & is_active[far])
        arcs += sparse.csr_array((values, (near, far)), shape=arcs.shape)
    free = index[is_free]
    rows = (arcs + arcs.T).tocsr()[free]
    p = (seeds.reshape(-1, 1) == np.arange(1, int(seeds.max()) + 1)).astype(float)
    matrix = sparse.diags_array(rows.sum(1)) - rows[:, free]
    p[free] = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(rows @ p).clip(0, 1)
    return torch.from_numpy(np.ascontiguousarray(p.T).reshape(1, -1, *seeds.shape))
