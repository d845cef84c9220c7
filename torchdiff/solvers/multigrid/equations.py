"""A full-approximation-scheme multigrid solver for u - div(D grad u) = f, with zero-flux borders.

It is unrolled, so autograd sees through it. A nonlinear D is lagged: a callback
gives it anew from the current solution before each cycle, on the finest grid only. Evaluating it
on coarse grids would move the edges.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import check_count
from torchdiff.core.former_names import with_former_name
from torchdiff.core.runtime import recomputed
from torchdiff.core.stencil import difference, midpoint, unit
from torchdiff.solvers.multigrid.grids import corrected, every_other, interpolate, restrict

_EASY = 0.6
"""Below this face weight, Gauss-Seidel converges as fast alone as with a coarser grid."""


class System(NamedTuple):
    """mass * u + sum over faces of weight * (u - neighbour) = f, on one grid."""

    faces: dict[int, Tensor]
    """By spatial axis, the weights between neighbours: one fewer than cells along that axis."""
    mass: Tensor | None = None
    """None for 1. A coarse cell has the mean of its children's, with 0 for those outside."""

    def flat(self, rank: int) -> list[Tensor | None]:
        """The system as a flat list that autograd can see: the mass, and each axis's faces."""
        return [self.mass, *[self.faces.get(axis) for axis in range(rank)]]

    @staticmethod
    def from_flat(mass: Tensor | None, *faces: Tensor | None) -> "System":
        return System({axis: w for axis, w in enumerate(faces) if w is not None}, mass)

    def residual(self, u: Tensor, f: Tensor, backend: str) -> Tensor:
        result = f - (u if self.mass is None else self.mass * u)
        for axis, weight in self.faces.items():
            stencil = difference(unit(axis, u.ndim - 2))
            result = result - stencil.scatter(weight * stencil.gather(u, backend), backend)
        return result

    def diagonal(self, like: Tensor, backend: str) -> Tensor:
        """Each cell's mass plus the weights of its faces. `like` gives the rank and the type."""
        result = like.new_ones(()) if self.mass is None else self.mass
        for axis, weight in self.faces.items():
            halves = midpoint(unit(axis, like.ndim - 2)).scatter(weight, backend)
            result = torch.add(result, halves, alpha=2)
        return result

    def relaxed(self, u: Tensor, f: Tensor, gains: Sequence[Tensor], backend: str) -> Tensor:
        """u after a half sweep for each gain, which is the inverse diagonal on one colour."""
        for gain in gains:
            u = torch.addcmul(u, gain, self.residual(u, f, backend))
        return u

    def coarsened(self, axes: Sequence[int], like: Tensor) -> "System":
        """The system with half as many cells along these axes. `like` lies on the finest grid."""
        faces = {}
        for axis, weight in self.faces.items():
            if axis in axes:  # the faces between pairs remain, at twice the distance
                weight = every_other(weight, axis, 1)
            if weight.shape[axis + 2]:
                weight = restrict(weight, [a for a in axes if a != axis])
                faces[axis] = weight / 4 if axis in axes else weight
        mass = like.new_ones(()).expand(1, 1, *like.shape[2:]) if self.mass is None else self.mass
        return System(faces, restrict(mass, axes))


Smoother = Callable[[System, Tensor, Tensor, int, str], Tensor]


@with_former_name
class Plan(NamedTuple):
    """How to solve: the layers' options of the same names."""

    cycles: int = 4
    smoothing: Sequence[int] = (2, 2)
    levels: int | None = None
    full_multigrid: bool = False
    recompute: bool = False

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Plan":
        return Plan(*[options[name] for name in Plan._fields])

    def check(self) -> None:
        check_count("cycles", self.cycles, least=1)
        if not isinstance(self.smoothing, list | tuple) or len(self.smoothing) != 2:
            raise ValueError(f"smoothing={self.smoothing!r} is not valid: give two sweep counts.")
        check_count("smoothing[0]", self.smoothing[0])
        check_count("smoothing[1]", self.smoothing[1], least=1)
        if self.levels is not None:
            check_count("levels", self.levels, least=1)


def gauss_seidel(system: System, u: Tensor, f: Tensor, sweeps: int, backend: str) -> Tensor:
    """Red-black sweeps: each colour's cells are solved for, with the other colour held."""
    rank = u.ndim - 2
    diagonal = system.diagonal(u, backend)
    parity = torch.zeros((), dtype=torch.long, device=u.device)
    for axis in system.faces:
        index = torch.arange(u.shape[axis + 2], device=u.device)
        parity = parity + index.reshape(-1, *(1,) * (rank - 1 - axis))
    gains = [(parity % 2 == colour) / diagonal for colour in (0, 1)]
    return system.relaxed(u, f, gains * sweeps, backend)


def flat_sweeps(sweeps: int, u: Tensor, f: Tensor, *flat: Tensor | None) -> list[Tensor]:
    """`gauss_seidel` on the arguments of `System.flat`, as `custom_autograd` needs it."""
    return [gauss_seidel(System.from_flat(*flat), u, f, sweeps, "shift")]


def flat_residual(u: Tensor, f: Tensor, *flat: Tensor | None) -> list[Tensor]:
    return [System.from_flat(*flat).residual(u, f, "shift")]


def hierarchy(
    shape: Sequence[int], lengths: Sequence[float], tau: float, levels: int | None
) -> list[tuple[int, ...]]:
    """The axes to halve from each grid to the next.

    Only the most tightly coupled axes are halved, as the smoother leaves the error rough along
    the others. Without `levels`, it goes as deep as `tau` needs.
    """
    sizes, steps = list(shape), list(lengths)
    halved: list[tuple[int, ...]] = []
    while levels is None or len(halved) + 1 < levels:
        finest = min([h if n > 1 else math.inf for n, h in zip(sizes, steps, strict=True)])
        if finest == math.inf or (levels is None and tau / finest**2 < _EASY):
            break
        axes = tuple(a for a, n in enumerate(sizes) if n > 1 and steps[a] < 1.5 * finest)
        for axis in axes:
            sizes[axis], steps[axis] = (sizes[axis] + 1) // 2, 2 * steps[axis]
        halved.append(axes)
    return halved


class Multigrid(NamedTuple):
    halved: list[tuple[int, ...]]
    plan: Plan
    backend: str
    smooth: Smoother = gauss_seidel
    residual: Callable[[System, Tensor, Tensor, str], Tensor] = System.residual

    def solve(
        self, f: Tensor, lagged: Callable[[Tensor], tuple[System, Tensor]], record: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """Start from f. `lagged(u)` gives the system and its right side for the next cycle.

        With `record`, also return each sample's root-mean-square residual before the first cycle
        and after every cycle, with the system evaluated at that same solution.
        """

        def cycle(u: Tensor, full: bool) -> Tensor:
            system, right = lagged(u)
            systems = self._coarsened(system, u)
            return self._nested(systems, 0, right) if full else self._v_cycle(systems, 0, u, right)

        @torch.no_grad()
        def residual(u: Tensor) -> Tensor:
            system, right = lagged(u)
            return self.residual(system, u, right, self.backend).flatten(2).square().mean(2).sqrt()

        u, residuals = f, [residual(f)] if record else []
        for index in range(self.plan.cycles):
            full = self.plan.full_multigrid and index == 0
            u = recomputed(cycle, u, full) if self.plan.recompute else cycle(u, full)
            if record:
                residuals.append(residual(u))
        return u, residuals

    def _coarsened(self, system: System, u: Tensor) -> list[System]:
        systems = [system]
        for axes in self.halved:
            systems.append(systems[-1].coarsened(axes, u))
        return systems

    def _nested(self, systems: list[System], level: int, f: Tensor) -> Tensor:
        """Full multigrid: start from the solution on the next coarser grid."""
        mass = systems[level].mass
        start = f if mass is None else f / mass
        if level < len(self.halved):
            axes = self.halved[level]
            coarse = self._nested(systems, level + 1, restrict(f, axes))
            start = interpolate(coarse, axes, f.shape[2:])
        return self._v_cycle(systems, level, start, f)

    def _v_cycle(self, systems: list[System], level: int, u: Tensor, f: Tensor) -> Tensor:
        (before, after), system, backend = self.plan.smoothing, systems[level], self.backend
        if level == len(self.halved):
            return self.smooth(system, u, f, before + after, backend)
        axes = self.halved[level]
        u = self.smooth(system, u, f, before, backend)
        start = restrict(u, axes, extend=True)
        residual = restrict(self.residual(system, u, f, backend), axes)
        # The coarse right side is A(start) + residual.
        right = -self.residual(systems[level + 1], start, -residual, backend)
        correction = self._v_cycle(systems, level + 1, start, right) - start
        u = corrected(u, correction, axes)
        return self.smooth(system, u, f, after, backend)
