"""One solve on the CPU kernels, a few channels at a time so that they stay in the cache."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.threads import per_axis, run_in_chunks
from torchdiff.solvers.conjugate import cpu_kernels as kernels
from torchdiff.solvers.conjugate.cpu_layout import Grid, Volumes, parents, zeros
from torchdiff.solvers.conjugate.equations import (
    Cycle,
    Problem,
    coarse_shift,
    least_weight,
)
from torchdiff.solvers.conjugate.islands import Islands, IslandTerm
from torchdiff.solvers.conjugate.iteration import Convergence, Stop, conjugate_gradients

_GROUP = 2**19  # the voxels that are solved together, for each thread

Group = tuple[slice, slice]
"""Some channels of one sample, or all channels of some samples."""


def solve(
    problem: Problem, cycle: Cycle, stop: Stop, islands: list[Islands] | None
) -> tuple[Tensor, Convergence]:
    shape, dtype = problem.given.shape, problem.mass.dtype
    groups = list(_groups(shape))
    vectors = _Vectors(problem, cycle, groups[0])
    result, found = fresh(shape, dtype), []
    for group in groups:
        vectors.start(group, islands)
        found.append(conjugate_gradients(vectors, stop))
        vectors.u.read(result[group])
    rows = max(len(each.residuals) for each in found)
    whole = Convergence(
        torch.empty(shape[:2], dtype=torch.long), result.new_empty(rows, *shape[:2])
    )
    for group, (iterations, residuals) in zip(groups, found, strict=True):
        whole.iterations[group] = iterations
        whole.residuals[:, *group] = residuals[torch.arange(rows).clamp_max(len(residuals) - 1)]
    return result, whole


def _groups(shape: Sequence[int]) -> Iterator[Group]:
    volumes = max(_GROUP * torch.get_num_threads() // math.prod(shape[2:]), 1)
    samples, channels = max(volumes // shape[1], 1), min(volumes, shape[1])
    for n, c in itertools.product(range(0, shape[0], samples), range(0, shape[1], channels)):
        yield slice(n, n + samples), slice(c, c + channels)


def _shared(group: Group, shape: Sequence[int]) -> Group:
    """The part of a tensor that serves the group, if the tensor may broadcast."""
    samples, channels = (slice(0, 1) if n == 1 else s for s, n in zip(group, shape, strict=False))
    return samples, channels


class _Level:
    """One grid: its systems, and its right side r and solution z for each volume of a group."""

    def __init__(self, grid: Grid, systems: int, volumes: int, dtype: torch.dtype) -> None:
        self.grid, self.sizes = grid, grid.for_kernels()
        self.fields = [Volumes(grid, systems, dtype) for _ in range(4)]
        self.system = tuple(field.array for field in self.fields)
        self.r, self.z = Volumes(grid, volumes, dtype), Volumes(grid, volumes, dtype)
        self.red = zeros(volumes * grid.depth * grid.length, dtype).numpy()
        self.sums = np.zeros((3, volumes * grid.depth))

    def run_in_chunks(
        self, task: functools.partial[None], volumes: int, depth: int | None = None
    ) -> None:
        """Run a kernel on the planes of this many volumes. `depth` is that of a coarser grid."""
        planes = volumes * (depth or self.grid.depth)
        run_in_chunks(task, planes, 4 * volumes * math.prod(self.grid))


class _Vectors:
    """`iteration.Vectors` for one group after another, in the same memory."""

    def __init__(self, problem: Problem, cycle: Cycle, largest: Group) -> None:
        shape, dtype = problem.given.shape, problem.mass.dtype
        self._problem, self._cycle, self._lead = problem, cycle, problem.systems
        self._assembled: Group | None = None
        axes = range(len(shape) - 2)
        self._shifts = [tuple(per_axis([int(a in each) for a in axes], 0)) for each in cycle.halved]
        grids = itertools.accumulate(
            self._shifts, Grid.coarser, initial=Grid(*per_axis(shape[2:], 1))
        )
        volumes = math.prod(problem.given[largest].shape[:2])
        systems = math.prod(self._part(problem.mass, largest).shape[:2])
        self._levels = [_Level(grid, systems, volumes, dtype) for grid in grids]
        self.u, self._p, self._q = (Volumes(self._levels[0].grid, volumes, dtype) for _ in range(3))
        self._curvatures = np.zeros(volumes * self._levels[0].grid.depth)

    def _part(self, values: Tensor, group: Group) -> Tensor:
        """A mass or weights, for each system of the group."""
        return values.detach().expand(*self._lead, *values.shape[2:])[_shared(group, self._lead)]

    def _assemble(self, group: Group) -> None:
        """Build the hierarchy, unless the last group had the same one."""
        if self._assembled == _shared(group, self._lead):
            return
        problem, fine = self._problem, self._levels[0]
        mass = self._part(problem.mass, group).expand(-1, -1, *problem.given.shape[2:])
        self._systems, count = mass.shape[:2], math.prod(mass.shape[:2])
        if self._assembled is not None:
            for field in [fine.fields[0], *[f for each in self._levels[1:] for f in each.fields]]:
                field.array.fill(0)
        self._assembled = _shared(group, self._lead)
        faces = per_axis([problem.faces.get(axis) for axis in range(mass.ndim - 2)], None)
        fine.fields[0].write(mass)
        for field, weights in zip(fine.fields[1:], faces, strict=True):
            if weights is not None:
                field.write(self._part(weights, group))
        self._unknown = None
        if problem.x is not None and problem.mass.min() == 0:
            self._unknown = fine.fields[0].cells(self._systems) == 0
            self._known = np.count_nonzero(~self._unknown.numpy(), 2, keepdims=True).clip(1)
        for index, level in enumerate(self._levels):
            least = least_weight(mass.dtype)
            level.run_in_chunks(
                functools.partial(kernels.hold_isolated, level.system, level.sizes, least), count
            )
            if index < len(self._shifts):
                coarse, shifts = self._levels[index + 1], self._shifts[index]
                # The kernels sum where the definition averages, which cancels in the solution.
                factors = [0 if index else coarse_shift(mass.dtype), *[0.5**s for s in shifts]]
                transfer = (*self._transfer(index), np.array(factors, level.red.dtype))
                task = functools.partial(
                    kernels.coarsen, level.system, level.sizes, *transfer, coarse.system
                )
                level.run_in_chunks(task, count, coarse.grid.depth)

    def _transfer(self, index: int) -> tuple[Array, tuple[int, int, int]]:
        """What a kernel needs to know of the next coarser grid."""
        coarse, shifts = self._levels[index + 1].sizes, self._shifts[index]
        return parents(self._levels[index].grid, shifts), (coarse[0], coarse[1], shifts[0])

    def start(self, group: Group, islands: list[Islands] | None) -> None:
        """Set u to the group's first guess, and r to its residual, scaled to at most 1."""
        self._assemble(group)
        problem, fine = self._problem, self._levels[0]
        self._shape = problem.given[group].shape[:2]
        indices = np.arange(math.prod(self._systems)).reshape(self._systems)
        self._owners = np.broadcast_to(indices, self._shape).flatten()
        u, r = self.u.cells(self._shape), fine.r.cells(self._shape).zero_()
        if problem.source is not None:
            fine.r.write(problem.source.detach()[group])
        if problem.x is None:
            u.zero_()
        else:
            self.u.write(problem.x.detach()[group])
        if self._unknown is not None:
            total = u.masked_fill_(self._unknown, 0).sum(2, keepdim=True)
            torch.where(self._unknown, total / torch.from_numpy(self._known), u, out=u)
        arguments = (fine.system, self._owners, fine.sizes, self.u.array, fine.r.array)
        fine.run_in_chunks(functools.partial(kernels.first_residual, *arguments), len(self._owners))
        largest = torch.maximum(r.amax(2, keepdim=True), -r.amin(2, keepdim=True))
        scale = largest.where(largest != 0, 1.0)
        r.div_(scale)
        if not scale.isfinite().all():
            u.add_(0 * scale)
        self._scale, self._islands = scale.numpy().ravel(), None
        if islands is not None:
            systems = np.arange(len(islands)).reshape(self._lead)
            own = np.broadcast_to(systems, problem.given.shape[:2])[group].ravel()
            self._islands = IslandTerm([islands[each] for each in own], r, fine.grid.places)

    def _owners_of(self, active: Tensor | None) -> Array:
        return (
            self._owners if active is None else np.where(active.numpy().ravel(), self._owners, -1)
        )

    def _totals(self, sums: Array) -> Tensor:
        """Add sums by plane, in the last axis, to sums by channel."""
        depth = self._levels[0].grid.depth
        own = sums[..., : len(self._owners) * depth].reshape(*sums.shape[:-1], *self._shape, depth)
        return torch.from_numpy(own.sum(-1).astype(self._scale.dtype))

    def precondition(self, active: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        self._v_cycle(0, self._owners_of(active))
        energy, squares, sizes = self._totals(self._levels[0].sums)
        if self._islands is not None:
            fine = self._levels[0]
            more = self._islands.add(fine.r.cells(self._shape), fine.z.cells(self._shape))
            energy, sizes = energy + more[0], sizes + more[1]
        return energy, squares.sqrt(), sizes

    def _v_cycle(self, index: int, owners: Array) -> None:
        level = self._levels[index]
        if index == len(self._shifts):  # no faces are left
            mass = level.fields[0].cells(self._systems)
            torch.div(level.r.cells(self._shape), mass, out=level.z.cells(self._shape))
            return
        coarse, halves = self._levels[index + 1], 2 * self._cycle.sweeps_on(index)
        common, transfer = (level.system, owners, level.sizes, halves), self._transfer(index)
        down = (*common, (level.r.array, level.red, coarse.r.array), *transfer)
        up = (*common, (level.r.array, level.red, coarse.z.array, level.z.array), *transfer)

        def with_ring(kernel: functools.partial[None], begin: int, end: int) -> None:
            kernel(scratch((halves + 5) * 2 * level.sizes[1], level.red.dtype, 0.0), begin, end)

        descend = functools.partial(with_ring, functools.partial(kernels.descend, *down))
        level.run_in_chunks(descend, len(owners), coarse.grid.depth)
        self._v_cycle(index + 1, owners)
        ascend = functools.partial(with_ring, functools.partial(kernels.ascend, *up, level.sums))
        level.run_in_chunks(ascend, len(owners))

    def redirect(self, beta: Tensor, active: Tensor) -> Tensor:
        fine, owners = self._levels[0], self._owners_of(active)
        vectors = (fine.z.array, self._p.array, self._q.array)
        arguments = (fine.system, owners, fine.sizes, vectors, beta.numpy().ravel())
        fine.run_in_chunks(
            functools.partial(kernels.redirect, *arguments, self._curvatures), len(owners)
        )
        return self._totals(self._curvatures)

    def advance(self, alpha: Tensor, active: Tensor) -> None:
        fine, owners = self._levels[0], self._owners_of(active)
        vectors = (self.u.array, fine.r.array, self._p.array, self._q.array)
        arguments = (owners, fine.sizes, vectors, alpha.numpy().ravel(), self._scale)
        fine.run_in_chunks(functools.partial(kernels.advance, *arguments), len(owners))
