"""A term of the preconditioner for islands: regions that only weak arcs join to the rest.

An island at the wrong level leaves almost no residual, and the coarse grids cannot move it alone,
since their cells straddle its border. So each island is also one unknown of its own, which is
relaxed once and added to the V-cycle. Finding islands reads the weights on the host.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.runtime import widest
from torchdiff.kernels.aliases import Array
from torchdiff.solvers.conjugate.equations import Problem

_WEAK = 3e-3  # an arc is weak below this fraction of the diagonal at either of its ends
_LOOSE = 0.02  # an island's arcs and mass add up to less than this fraction of its diagonals
_ANCHORED = 0.1  # and its mass and its arcs to fixed voxels to less than this of their mean


class Islands(NamedTuple):
    """The islands of one system."""

    voxels: Array
    """The flat index of each voxel that lies on an island."""
    numbers: Array
    """The number of each such voxel's island."""
    gains: Array
    """For each island, the inverse of its diagonal."""


@torch.no_grad()
def find_islands(problem: Problem) -> list[Islands] | None:
    """The islands of each system, by sample and then by channel. None if there are none at all."""
    sizes, lead = problem.given.shape[2:], problem.systems
    fields = [problem.mass.expand(-1, -1, *sizes), *problem.faces.values()]
    on_host = [field.detach().cpu().expand(*lead, *field.shape[2:]) for field in fields]
    found = [
        _islands_of([field[system] for field in on_host], list(problem.faces))
        for system in itertools.product(*map(range, lead))
    ]
    return found if any(len(each.gains) for each in found) else None


def _islands_of(fields: list[Tensor], axes: list[int]) -> Islands:
    from torchdiff.solvers.conjugate import cpu_regions

    lacking = 3 - fields[0].ndim
    sizes = (*[1] * lacking, *fields[0].shape)
    # The kernels take each field as flat memory with its strides, so that none is copied.
    memory, strides = [_flat(fields[0])] * 4, np.zeros((4, 3), np.int64)
    ends = np.zeros(3, np.int64)
    for slot, field in zip([0, *[1 + lacking + axis for axis in axes]], fields, strict=True):
        memory[slot], strides[slot, lacking:] = _flat(field), field.stride()
        if slot:
            ends[slot - 1] = sizes[slot - 1] - 1
    graph = (tuple(memory), tuple(map(tuple, strides.tolist())), sizes, tuple(ends.tolist()))
    diagonal = np.zeros(math.prod(sizes), memory[0].dtype)
    groups = np.empty(diagonal.size, np.int32 if diagonal.size < 2**31 else np.int64)
    sums = np.zeros((cpu_regions.join_strong(graph, _WEAK, diagonal, groups), 5))
    cpu_regions.measure_groups(graph, diagonal, groups, sums)
    count, total, squares, leak, anchor = sums.T
    is_island = (count > 1) & (leak > 0) & (leak < _LOOSE * total)
    is_island &= anchor * count < _ANCHORED * total
    voxels = np.flatnonzero(is_island[groups])
    # An island's residual has rounding errors of this size, which must not be amplified.
    noise = np.finfo(diagonal.dtype).eps * np.sqrt(squares[is_island])
    return Islands(voxels, (is_island.cumsum() - 1)[groups[voxels]], 1 / (leak[is_island] + noise))


def _flat(field: Tensor) -> Array:
    span = 1 + sum((n - 1) * step for n, step in zip(field.shape, field.stride(), strict=True))
    return field.as_strided((span,), (1,)).numpy()


class IslandTerm:
    """The term for several volumes in one flat tensor.

    Args:
        islands: Those of each volume.
        like: The volumes, shaped (N, C, ...).
        place: From a voxel's flat index, its place in the memory of its volume.
    """

    def __init__(
        self, islands: list[Islands], like: Tensor, place: Callable[[Array], Array] = np.asarray
    ) -> None:
        size, counts = math.prod(like.shape[2:]), [len(each.gains) for each in islands]
        firsts = np.cumsum([0, *counts])
        parts = [
            (place(each.voxels) + volume * size, each.numbers + firsts[volume], each.gains)
            for volume, each in enumerate(islands)
        ]
        self._cells, self._numbers, gains = (
            torch.from_numpy(np.concatenate(each)) for each in zip(*parts, strict=True)
        )
        self._gains = gains.to(widest(like)).to(like.device)
        self._cells, self._numbers = self._cells.to(like.device), self._numbers.to(like.device)
        self._volumes = torch.from_numpy(np.repeat(np.arange(len(islands)), counts)).to(like.device)

    def add(self, r: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Add the term of r to z in place. Return what that adds to r . z and to z's 1-norm."""
        zeros, residuals = torch.zeros_like(self._gains), r.reshape(-1).index_select(0, self._cells)
        sums = zeros.index_add(0, self._numbers, residuals.to(zeros))
        levels = sums * self._gains
        before = z.view(-1).index_select(0, self._cells)
        after = before + levels.index_select(0, self._numbers).to(z)
        z.view(-1).index_copy_(0, self._cells, after)
        growth = zeros.index_add(0, self._numbers, (after.abs() - before.abs()).detach().to(zeros))
        by_volume = zeros.new_zeros(math.prod(z.shape[:2]))
        energy, size = (
            by_volume.index_add(0, self._volumes, each).to(z).view(z.shape[:2])
            for each in (sums * levels, growth)
        )
        return energy, size
