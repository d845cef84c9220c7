"""The smoother and the residual off the CPU. Both keep only their arguments for the gradient."""

import functools

from torch import Tensor

from torchdiff.core.runtime import recomputed_if_checkpointed
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.kernels.trials import may_launch, random_like, small_sizes
from torchdiff.solvers.multigrid import equations
from torchdiff.solvers.multigrid.equations import System, flat_residual, flat_sweeps


def checkpointed_gauss_seidel(
    system: System, u: Tensor, f: Tensor, sweeps: int, backend: str
) -> Tensor:
    """`equations.gauss_seidel`, saving only its arguments for the backward pass."""
    if not sweeps:
        return u
    plain, values = functools.partial(flat_sweeps, sweeps), (u, f, *system.flat(u.ndim - 2))
    if not _has_kernel(system, u, backend):
        return recomputed_if_checkpointed(backend, plain, *values)[0]
    from torchdiff.solvers.multigrid import gpu

    return custom_autograd(functools.partial(gpu.swept, sweeps), plain, None, *values)[0]


def checkpointed_residual(system: System, u: Tensor, f: Tensor, backend: str) -> Tensor:
    """`System.residual`, saving only its arguments for the backward pass."""
    values = (u, f, *system.flat(u.ndim - 2))
    if not _has_kernel(system, u, backend):
        return recomputed_if_checkpointed(backend, flat_residual, *values)[0]
    from torchdiff.solvers.multigrid import gpu

    return custom_autograd(gpu.left_over, flat_residual, None, *values)[0]


def _has_kernel(system: System, u: Tensor, backend: str) -> bool:
    def trial(backend: str) -> list[Tensor]:
        shape = (2, 1, *small_sizes(u.shape[2:]))
        x, f, mass = (random_like(u, shape, seed) for seed in range(3))
        faces = {axis: x.narrow(axis + 2, 1, shape[axis + 2] - 1) for axis in system.faces}
        small = System(faces, None if system.mass is None else mass[:1])
        if backend == "shift":
            return [equations.gauss_seidel(small, x, f, 1, backend), small.residual(x, f, backend)]
        return [
            checkpointed_gauss_seidel(small, x, f, 1, backend),
            checkpointed_residual(small, x, f, backend),
        ]

    variant = (u.ndim, *system.faces, system.mass is None)
    return may_launch(backend, u, "the multigrid smoother", variant, trial)
