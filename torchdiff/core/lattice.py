"""Gradient and divergence on an image's voxels, for a scheme of the user's own."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.image import keep


class Lattice:
    """The voxels of one call. Nothing flows through the border, or into a voxel outside the mask.

    Lengths are in units of the finest spacing.
    """

    def __init__(self, lengths: Sequence[float], valid: Tensor | None) -> None:
        self._steps = {axis + 2: step for axis, step in enumerate(lengths) if step < math.inf}
        self._valid = valid

    @property
    def stable_step(self) -> float:
        """The longest explicit time step for a conductance of at most 1."""
        return 1 / (2 * sum([step**-2 for step in self._steps.values()]) or 1.0)

    def gradient(self, u: Tensor) -> Tensor:
        """The slope towards the next voxel along each axis, stacked as (axes, *u.shape)."""
        slopes = [
            self._where_open(u.roll(-1, dim) - u, dim) / step for dim, step in self._steps.items()
        ]
        return torch.stack(slopes or [0 * u])

    def divergence(self, flux: Tensor) -> Tensor:
        """What each voxel gains from a flux that is shaped like a `gradient`. Its sum is 0."""
        total = torch.zeros_like(flux[0])
        for index, (dim, step) in enumerate(self._steps.items()):
            passed = self._where_open(flux[index], dim) / step
            total = total + passed - passed.roll(1, dim)
        return total

    def _where_open(self, values: Tensor, dim: int) -> Tensor:
        size = values.shape[dim]
        is_open = torch.arange(size, device=values.device) < size - 1
        is_open = is_open.reshape(-1, *[1] * (values.ndim - 1 - dim))
        if self._valid is not None:
            is_open = is_open & self._valid & self._valid.roll(-1, dim)
        return keep(is_open, values)
