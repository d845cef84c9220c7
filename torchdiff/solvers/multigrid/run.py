"""One implicit solve on any backend."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image
from torchdiff.core.interface import Footprint
from torchdiff.core.runtime import full_precision, is_checkpointed, number
from torchdiff.core.solution import Solution
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.solvers.multigrid import equations
from torchdiff.solvers.multigrid.device import checkpointed_gauss_seidel, checkpointed_residual
from torchdiff.solvers.multigrid.equations import Multigrid, Plan, System, hierarchy

_SWEEPS_A_PASS = 4  # the planes of more would not stay in the cache

LAGGED_HALO = 2
"""The halo of a system: a face's other voxel, and that voxel's neighbours for the gradient."""


class Solver(NamedTuple):
    """How a scheme's system is to be solved."""

    plan: Plan
    depth: float
    """The diffusion time that the number of grids must suit."""
    backend: str
    record: bool
    """Whether to keep each cycle's residual."""


def solver_footprint(tau: Scalar, window: int, cost: int) -> Footprint:
    """The footprint of an implicit step, whose unbounded influence falls by e in sqrt(tau)
    voxels."""
    length = math.sqrt(number(tau))
    halo = window + 2 * LAGGED_HALO + math.ceil(10 * length)
    coarsest_cell = 2 ** math.ceil(math.log2(2 * length + 2))
    return Footprint(halo, cost, coarsest_cell)


def solve_lagged(
    image: Image, f: Tensor, lagged: Callable[[Tensor], tuple[System, Tensor]], solver: Solver
) -> tuple[Tensor, list[Tensor]]:
    """`Multigrid.solve`, on a resolved backend."""
    if not image.axes or f.shape[0] == 0:
        return f, []
    plan, backend = solver.plan, solver.backend
    halved = hierarchy(f.shape[2:], image.lengths, solver.depth, plan.levels)
    multigrid = Multigrid(halved, plan, backend)
    if backend == "fused":
        multigrid = Multigrid(halved, plan, backend, fused_gauss_seidel, fused_residual)
    elif is_checkpointed(backend):
        plan = plan._replace(recompute=True)
        multigrid = Multigrid(
            halved, plan, backend, checkpointed_gauss_seidel, checkpointed_residual
        )
    with full_precision(f):
        return multigrid.solve(f, lagged, solver.record)


def solution_of(
    image: Image, result: Tensor, plan: Plan, residuals: list[Tensor], details: dict[str, Tensor]
) -> Solution:
    history = {}
    if residuals:
        history = {"residual": torch.stack(residuals[1:])}
        details = details | {"initial_residual": residuals[0]}
    cycles = torch.full(result.shape[:1], plan.cycles, device=result.device)
    return Solution(result.to(image.dtype), cycles, history, details)


def fused_gauss_seidel(system: System, u: Tensor, f: Tensor, sweeps: int, backend: str) -> Tensor:
    """`equations.gauss_seidel` by the CPU kernel."""
    from torchdiff.solvers.multigrid import cpu, cpu_backward

    def fused(u: Tensor, f: Tensor, mass: Tensor | None, *faces: Tensor | None) -> list[Tensor]:
        for done in range(0, sweeps, _SWEEPS_A_PASS):
            u = cpu.swept(u, f, mass, faces, min(sweeps - done, _SWEEPS_A_PASS), 0)
        return [u]

    plain = functools.partial(equations.flat_sweeps, sweeps)
    adjoint = functools.partial(cpu_backward.through_sweeps, sweeps)
    return (
        custom_autograd(fused, plain, adjoint, u, f, *system.flat(u.ndim - 2))[0] if sweeps else u
    )


def fused_residual(system: System, u: Tensor, f: Tensor, backend: str) -> Tensor:
    """`System.residual` by the CPU kernel."""
    from torchdiff.solvers.multigrid import cpu, cpu_backward

    def fused(u: Tensor, f: Tensor, mass: Tensor | None, *faces: Tensor | None) -> list[Tensor]:
        return [cpu.left_over(u, f, mass, faces)]

    values = (u, f, *system.flat(u.ndim - 2))
    return custom_autograd(fused, equations.flat_residual, cpu_backward.through_residual, *values)[
        0
    ]
