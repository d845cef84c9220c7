"""Conductances from the edges of an image, and the checks of those that a caller gives."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core import edge_stop as stops
from torchdiff.core.checks import Scalar, check_range, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike, check_edge_stop, squared_ratio
from torchdiff.core.image import Image, Spacing, checked_image, is_map, keep, scalar
from torchdiff.core.piecewise import piecewise
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import choose_eager_backend, full_precision
from torchdiff.core.stencil import difference, midpoint, unit
from torchdiff.core.subclasses import plain
from torchdiff.layers.call import checked_call
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import Thresholds, check_kappa


def _traced(x: Tensor, keywords: Any) -> None:
    """Give no result shape, so that `torch.compile` traces the function, which has no kernel."""


@functools.partial(checked_call, result_shape=_traced)
def conductance(
    guide: Tensor,
    kappa: Scalar | Rule = 0.1,
    *,
    edge_stop: EdgeStopLike = "exponential",
    floor: float = 0.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
) -> Tensor:
    """Conductances that are low across the edges of a guide: g(|difference| / (h kappa)).

    Here h is the length of the arc, the link between two neighbours, in units of the finest
    spacing. The squared ratios of the guide's channels add up, so an edge in any channel counts. It
    is differentiable in the guide and `kappa`.

    Args:
        guide: An image or a network's features, shaped (N, C, *spatial).
        kappa: Differences well above it are edges. It is a number in the guide's units, a tensor
            that broadcasts to the guide, `NoiseScaled` or `GradientQuantile`.
        edge_stop: The function g, as for `PeronaMalik`.
        floor: The least conductance of an open arc. Above 0, no edge can seal a region off.
        spacing: The voxel size along each axis.
        mask: Arcs to voxels outside it, and to NaN or infinite voxels, get 0.
        sigma: The guide's noise, in place of an estimate, if `kappa` is `NoiseScaled`.

    Returns:
        A tensor shaped (N, axes, *spatial). Its value ``[:, a]`` at a voxel belongs to the arc
        from that voxel to the next along axis a, and is 0 on the last plane.

    Examples:
        >>> conductance(torch.tensor([[[0.0, 0.0, 1.0]]]), kappa=1.0, edge_stop="rational")
        tensor([[[1.0000, 0.5000, 0.0000]]])
    """
    image = checked_image(guide, spacing, mask)
    check_edges(kappa, edge_stop, floor)
    limits = torch.finfo(image.dtype)
    floor = max(floor, limits.tiny * limits.eps) if floor else floor  # it must not round to 0
    return from_edges(image, kappa, edge_stop, floor, sigma, "auto").to(image.dtype)


def check_edges(kappa: Scalar | Rule, edge_stop: EdgeStopLike, floor: float) -> None:
    """Check the options of `from_edges`."""
    check_kappa(kappa)
    if isinstance(kappa.factor if isinstance(kappa, Rule) else kappa, list | tuple):
        raise ValueError("kappa is a schedule, but it is used only once: give one value.")
    check_edge_stop(edge_stop)
    check_range("floor", floor, zero=True, most=1)


def from_edges(
    image: Image,
    kappa: Scalar | Rule,
    edge_stop: EdgeStopLike,
    floor: float,
    sigma: Sigma | None,
    backend: str,
) -> Tensor:
    """`conductance` of a checked image, in the type in which that is computed."""
    x, valid = image.values, image.valid()
    once = functools.partial(per_iteration, count=1)
    thresholds = Thresholds(kappa, image, sigma, once, choose_eager_backend(backend, x))
    threshold = scalar(thresholds.factors[0], x) * thresholds.scale(0, x)

    def along(axis: int, u: Tensor, inside: Tensor | None, threshold: Scalar) -> Tensor:
        if axis not in image.axes:
            return torch.zeros_like(u.narrow(1, 0, 1))
        offset = unit(axis, u.ndim - 2)
        if isinstance(threshold, Tensor) and is_map(threshold):
            threshold = midpoint(offset).gather(threshold.expand_as(u), "shift")
        is_open = difference(offset).covered(inside)
        rise = keep(is_open, torch.sub(*difference(offset).views(u)))
        r = squared_ratio(rise, threshold * image.lengths[axis])
        g = stops.conductance(edge_stop, r.sum(1, keepdim=True) if r.shape[1] > 1 else r)
        g = g.clamp_min(floor) if floor else g
        g = keep(None if is_open is None else is_open.any(1, keepdim=True), g)
        return F.pad(g, [0, 0] * (u.ndim - 3 - axis) + [0, 1])

    def stacked(u: Tensor, inside: Tensor | None, threshold: Scalar) -> Tensor:
        u = keep(inside, u)
        return torch.cat([along(axis, u, inside, threshold) for axis in range(u.ndim - 2)], 1)

    with full_precision(x):
        return piecewise(stacked, x, valid, threshold, halo=1)


def face_weights(image: Image, given: Any, tau: Scalar, valid: Tensor | None) -> dict[int, Tensor]:
    """The weights tau w / h^2 of a multigrid system, from a caller's conductances or from None."""
    x, faces = image.values, {}
    by_axis = _by_axis(given, x)
    for axis in image.axes:
        weight = by_axis[axis].narrow(axis + 2, 0, x.shape[axis + 2] - 1)
        weight = keep(difference(unit(axis, x.ndim - 2)).covered(valid), weight)
        check_range("conductance", weight, zero=True)
        factor = tau / image.lengths[axis] ** 2
        faces[axis] = weight * factor if isinstance(factor, Tensor) or factor != 1 else weight
    return faces


def _by_axis(given: Any, x: Tensor) -> tuple[Tensor, ...]:
    """For each axis, conductances shaped (N or 1, C or 1, *spatial)."""
    rank, sizes = x.ndim - 2, x.shape[2:]
    if given is None:
        return (x.new_ones(()).expand(1, 1, *sizes),) * rank
    w = torch.as_tensor(plain(given), dtype=x.dtype, device=x.device)
    shape, full = tuple(w.shape), (*x.shape[:2], rank, *sizes)
    w = w.unsqueeze(1) if w.ndim == x.ndim else w
    if w.ndim != len(full) or any(a != 1 and a != b for a, b in zip(w.shape, full, strict=True)):
        raise ValueError(
            f"conductance has shape {shape}, but an image of shape {tuple(x.shape)} needs "
            f"{(full[0], *full[2:])}: a value for each voxel's arc to its next neighbour along "
            "each axis, as td.conductance gives."
        )
    return w.expand(-1, -1, rank, *sizes).unbind(2)
