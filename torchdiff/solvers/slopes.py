"""Differences that are 0 across a border, or towards a voxel that takes no part."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.core.stencil import Stencil, difference, midpoint, unit


class Slopes(NamedTuple):
    """Finite differences in voxel units. At a border, the last voxel is taken to repeat."""

    valid: Tensor | None
    backend: str

    def on_faces(self, u: Tensor, axis: int) -> Tensor:
        stencil = _along(difference, u, axis)
        return keep(stencil.covered(self.valid), stencil.gather(u, self.backend))

    def between(self, u: Tensor, axis: int) -> Tensor:
        """The mean of each face's two voxels."""
        return _along(midpoint, u, axis).gather(u, self.backend)

    def central(self, u: Tensor, axis: int) -> Tensor:
        return _along(midpoint, u, axis).scatter(self.on_faces(u, axis), self.backend)

    def divergence(self, flux: Tensor, axis: int) -> Tensor:
        return -_along(difference, flux, axis).scatter(flux, self.backend)


def behind_and_ahead(faces: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Each voxel's two faces."""
    others = [0, 0] * (faces.ndim - 3 - axis)
    return F.pad(faces, [*others, 1, 0]), F.pad(faces, [*others, 0, 1])


def _along(kind: Callable[[Sequence[int]], Stencil], x: Tensor, axis: int) -> Stencil:
    return kind(unit(axis, x.ndim - 2))
