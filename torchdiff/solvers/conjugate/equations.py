"""The linear problem and its V-cycle as tensor operations: the definition that the kernels follow.

The matrix is symmetric, and so is the V-cycle, because its sweeps after the coarse-grid correction
run in the reverse order of those before. So the cycle can precondition conjugate gradients.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import trailing
from torchdiff.core.runtime import concrete, needs_grad
from torchdiff.core.stencil import difference, unit
from torchdiff.solvers.multigrid.equations import System, hierarchy
from torchdiff.solvers.multigrid.grids import corrected, restrict

_SLIGHT = 1e-4  # a mass, as a fraction of the largest weight


class Problem(NamedTuple):
    """mass (y - x) + sum over faces of weight (y - neighbour) = source.

    Where the mass is infinite, y = x. Where it is 0, x has no effect. The weights and the mass
    broadcast over samples and channels, and the channels that share them share one hierarchy.
    """

    faces: dict[int, Tensor]
    """The face weights along each axis, as in a multigrid `System`."""
    mass: Tensor
    """The data term's weight. Its dtype is the one in which the problem is solved."""
    x: Tensor | None
    """Finite values of any type, or None for zeros."""
    source: Tensor | None = None

    @property
    def given(self) -> Tensor:
        """x or the source. Either has the shape of the solution."""
        given = self.source if self.x is None else self.x
        assert given is not None
        return given

    @property
    def systems(self) -> tuple[int, int]:
        """The samples and the channels that have a matrix of their own: 1 where all share one."""
        shapes = [each.shape for each in (self.mass, *self.faces.values())]
        return max([shape[0] for shape in shapes]), max([shape[1] for shape in shapes])


class Cycle(NamedTuple):
    """The shape of the V-cycle."""

    halved: Sequence[tuple[int, ...]]
    """The axes that are halved from each grid to the next, until no faces are left."""
    sweeps: int
    """The red-black sweeps on the finest grid, before its correction and again after it."""

    def sweeps_on(self, level: int) -> int:
        """Small clusters of voxels converge slowest, and only the finest grid sees them."""
        return self.sweeps if level == 0 else 1


def cycle_for(sizes: Sequence[int], lengths: Sequence[float], is_long: bool) -> Cycle:
    """A third sweep saves a fifth of the time of a long solve, but makes each iteration dearer."""
    return Cycle(hierarchy(sizes, lengths, math.inf, None), 3 if is_long else 2)


def least_weight(dtype: torch.dtype) -> float:
    """A voxel whose mass and weights add up to no more than this is isolated."""
    return torch.finfo(dtype).eps ** 3


def coarse_shift(dtype: torch.dtype) -> float:
    """The fraction of a voxel's diagonal that the coarse grids add to its mass.

    Without it, a cell that is nearly cut off would amplify rounding errors without limit. It
    changes the preconditioner only, and so not the solution.
    """
    return torch.finfo(dtype).eps


class Level(NamedTuple):
    """One grid, from which the voxels that are held fixed or isolated have been eliminated."""

    system: System
    gain: Tensor
    """The inverse of the diagonal, and 0 for an eliminated cell."""


def levels_of(problem: Problem, cycle: Cycle, backend: str) -> list[Level]:
    """The finest grid and all coarser ones."""
    sizes, dtype = problem.given.shape[2:], problem.mass.dtype
    mass = problem.mass.expand(-1, -1, *sizes)
    diagonal = System(problem.faces, mass).diagonal(mass, backend)
    is_free = (diagonal < math.inf) & (diagonal > least_weight(dtype))
    # An arc to a fixed voxel acts on its other end as a mass does.
    inner = {
        axis: weight * difference(unit(axis, len(sizes))).covered(is_free)
        for axis, weight in problem.faces.items()
    }
    outer = {axis: weight - inner[axis] for axis, weight in problem.faces.items()}
    mass = System(outer, mass).diagonal(mass, backend).where(is_free, 0.0)
    diagonal = diagonal.where(is_free, 0.0)
    levels = [Level(System(inner, mass), _inverse(diagonal))]
    system = System(inner, mass + coarse_shift(dtype) * diagonal)
    for axes in cycle.halved:
        system = system.coarsened(axes, mass)
        levels.append(Level(system, _inverse(system.diagonal(mass, backend))))
    return levels


def _inverse(diagonal: Tensor) -> Tensor:
    is_free = diagonal > least_weight(diagonal.dtype)
    return is_free / diagonal.where(is_free, 1.0)


def first_guess(x: Tensor, mass: Tensor) -> Tensor:
    """x where it is known, and elsewhere the mean of the known values."""
    return x.where(mass > 0, _known_mean(x, mass))


def _known_mean(x: Tensor, mass: Tensor) -> Tensor:
    is_known, axes = (mass > 0).expand(-1, -1, *x.shape[2:]), tuple(range(2, x.ndim))
    total, count = x.where(is_known, 0.0).sum(axes, True), is_known.sum(axes, True)
    return total / count.clamp_min(1)


def well_started(problem: Problem) -> Problem:
    """The same problem, with the first guess at the mean wherever the mass is negligible.

    Starting from x there, the rounding errors of the first fluxes would outweigh the mass, and
    shift the solution. The rest of x moves into the source.
    """
    faces, mass, x, source = problem
    if x is None or not x.is_floating_point():
        return problem
    axes = tuple(range(2, x.ndim))
    strongest = [weight.detach().amax(axes, keepdim=True) for weight in faces.values()]
    is_slight = mass <= _SLIGHT * functools.reduce(torch.maximum, strongest)
    if concrete(mass) and not needs_grad(mass) and not (is_slight & (mass > 0)).any():
        return problem
    start = torch.where(is_slight, _known_mean(x, mass), x)
    rest = mass.where(is_slight, 0.0) * (x - start)
    return Problem(faces, mass, start, rest if source is None else source + rest)


def outflow(faces: dict[int, Tensor], u: Tensor, backend: str) -> Tensor:
    """The sum over each voxel's faces of weight * (u - neighbour)."""
    stencils = [(difference(unit(axis, u.ndim - 2)), weight) for axis, weight in faces.items()]
    parts = (each.scatter(weight * each.gather(u, backend), backend) for each, weight in stencils)
    return sum(parts, next(parts))


class TensorVectors:
    """`iteration.Vectors` as tensors. Nothing is changed in place, so autograd sees through it."""

    def __init__(self, problem: Problem, cycle: Cycle, backend: str) -> None:
        self.cycle, self.backend = cycle, backend
        self.levels = levels_of(problem, cycle, backend)
        self.second_term: Callable[[Tensor, Tensor], object] | None = None
        """Adds a further term of the preconditioner for r to z, in place."""
        self._gains: list[list[Tensor]] = []
        if problem.x is None:
            u, r = torch.zeros_like(problem.given), problem.given
        else:
            u = first_guess(problem.x.to(problem.mass.dtype), problem.mass)
            r = -outflow(problem.faces, u, backend)
            r = r if problem.source is None else r + problem.source
        self._is_free = self.levels[0].gain > 0
        r = r * self._is_free
        # With a residual of order 1, no sum of squares can overflow or underflow.
        largest = r.detach().abs().amax(tuple(range(2, r.ndim)), keepdim=True)
        self._scale = largest.where(largest != 0, 1.0)
        self.u = u + 0 * self._scale  # a source that is not finite must show in the result
        self._r = r / self._scale
        self._z = self._p = self._product = torch.zeros_like(r)

    def precondition(self, active: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        self._z = self.v_cycle(0, self._r) * self._is_free
        if self.second_term is not None:
            self._z = self._z.contiguous()
            self.second_term(self._r, self._z)
        r, z = self._r.detach(), self._z.detach()
        return _total(self._r * self._z), _total(r * r).sqrt(), _total(z.abs())

    def redirect(self, beta: Tensor, active: Tensor) -> Tensor:
        beta = trailing(beta, self._p)
        self._p = torch.addcmul(self._z, beta, self._p)
        self._product = torch.addcmul(self.product(self._z), beta, self._product)
        return _total(self._p * self._product)

    def advance(self, alpha: Tensor, active: Tensor) -> None:
        alpha = trailing(alpha, self._p)
        self.u = torch.addcmul(self.u, alpha * self._scale, self._p)
        self._r = torch.addcmul(self._r, -alpha, self._product)

    def product(self, z: Tensor) -> Tensor:
        """The matrix times z."""
        return -self.levels[0].system.residual(z, z.new_zeros(()), self.backend)

    def v_cycle(self, index: int, r: Tensor) -> Tensor:
        """An approximate solution on one grid, for the right side r."""
        system, gain = self.levels[index]
        if index == len(self.cycle.halved):  # no faces are left
            return gain * r
        if index == len(self._gains):
            self._gains.append([gain * colour for colour in _colours(r)])
        gains, axes = self._gains[index] * self.cycle.sweeps_on(index), self.cycle.halved[index]
        z = system.relaxed(gains[0] * r, r, gains[1:], self.backend)
        coarse = self.v_cycle(index + 1, restrict(system.residual(z, r, self.backend), axes))
        return system.relaxed(corrected(z, coarse, axes), r, gains[::-1], self.backend)


def _colours(u: Tensor) -> list[Tensor]:
    """The red cells of a chequerboard, and the black ones."""
    parity = torch.zeros((), dtype=torch.long, device=u.device)
    for size in u.shape[2:]:
        parity = parity.unsqueeze(-1) + torch.arange(size, device=u.device)
    return [parity % 2 == 0, parity % 2 == 1]


def _total(x: Tensor) -> Tensor:
    return x.sum(tuple(range(2, x.ndim)))
