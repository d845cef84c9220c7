"""One step of each of the three equations, as tensor operations.

    gradient:   du/dt = div(g grad u)
    curvature:  du/dt = |grad u| div(g grad u / |grad u|)
    flow:       du/dt = |grad u| div(grad u / |grad u|)

g looks at the whole gradient on a face: the difference across it, and the mean of its two voxels'
central differences along it.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import conductance, squared_ratio
from torchdiff.core.image import is_map, keep, root
from torchdiff.solvers.slopes import Slopes, behind_and_ahead

TINY = 1e-30


class Form(NamedTuple):
    """An equation on a grid."""

    kind: str
    """gradient, curvature or flow."""
    inner: tuple[float, ...]
    """What a difference along each axis is multiplied by; 0 for an axis without flux."""
    outer: tuple[float, ...]
    """The factor on the difference of two fluxes along each axis. ITK leaves the spacing out."""
    edge_stop: str = "exponential"
    softness: float = 0.0
    """The gradient's direction fades out below this fraction of K, or of the curvature."""
    floor: float = TINY
    """ITK's fixed regulariser for the same purpose, as a squared gradient."""

    @property
    def axes(self) -> list[int]:
        return [axis for axis, factor in enumerate(self.inner) if factor]


def step(
    form: Form, backend: str, x: Tensor, valid: Tensor | None, threshold: Scalar, size: Scalar
) -> list[Tensor]:
    u, slopes = keep(valid, x), Slopes(valid, backend)
    if form.kind == "flow":
        change = _flow(u, form, slopes)
    else:
        change = _divergence(u, threshold, form, slopes)
    if form.kind == "curvature":
        change = change * _upwind(u, change > 0, form, slopes)
    return [keep(valid, u + size * change, x)]


def _divergence(u: Tensor, threshold: Scalar, form: Form, slopes: Slopes) -> Tensor:
    central = {axis: slopes.central(u, axis) * form.inner[axis] for axis in form.axes}
    total = torch.zeros_like(u)
    for axis in form.axes:
        across = slopes.on_faces(u, axis) * form.inner[axis]
        along = [slopes.between(central[other], axis) for other in form.axes if other != axis]
        square = sum([part * part for part in along], across * across)
        level = threshold
        if isinstance(threshold, Tensor) and is_map(threshold):
            level = slopes.between(threshold.expand_as(u), axis)
        flux = across * conductance(form.edge_stop, squared_ratio(root(square), level))
        if form.kind == "curvature":
            flux = flux / (square + (form.softness * level) ** 2 + form.floor).sqrt()
        total = total + slopes.divergence(flux, axis) * form.outer[axis]
    return total


def _upwind(u: Tensor, rises: Tensor, form: Form, slopes: Slopes) -> Tensor:
    """|grad u| by upwind differences, so that no extremum grows."""
    sign, square = torch.where(rises, 1.0, -1.0), torch.zeros_like(u)
    for axis in form.axes:
        behind, ahead = behind_and_ahead(slopes.on_faces(u, axis) * form.inner[axis], axis)
        square = square + (sign * ahead).relu().square() + (-sign * behind).relu().square()
    return root(square)


def _flow(u: Tensor, form: Form, slopes: Slopes) -> Tensor:
    """The Laplacian, less the second derivative along the gradient."""
    first = {axis: slopes.central(u, axis) * form.inner[axis] for axis in form.axes}
    second = {
        a: slopes.divergence(slopes.on_faces(u, a), a) * form.inner[a] ** 2 for a in form.axes
    }
    square = total = bend = torch.zeros_like(u)
    for axis in form.axes:
        square, bend = square + first[axis].square(), bend + second[axis].square()
    for a, b in itertools.combinations(form.axes, 2):
        mixed = slopes.central(first[b], a) * form.inner[a]
        total = total + first[a].square() * second[b] + first[b].square() * second[a]
        total = total - 2 * first[a] * first[b] * mixed
    has_direction = square > form.floor
    return keep(has_direction, total / keep(has_direction, square + form.softness**2 * bend, 1.0))
