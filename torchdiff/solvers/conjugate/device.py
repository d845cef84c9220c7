"""Whether a solve off the CPU may use the Triton kernels."""

import math

from torch import Tensor

from torchdiff.core.runtime import is_checkpointed
from torchdiff.kernels.trials import may_launch, random_like, small_sizes
from torchdiff.solvers.conjugate.equations import Problem, TensorVectors, cycle_for
from torchdiff.solvers.conjugate.iteration import Stop, conjugate_gradients


def device_vectors(problem: Problem, backend: str) -> type[TensorVectors] | None:
    """The class that launches them, or None if they are not to be used."""
    if not is_checkpointed(backend):
        return None
    mass, axes = problem.mass, tuple(problem.faces)

    def trial(backend: str) -> list[Tensor]:
        sizes = small_sizes(problem.given.shape[2:])
        x, weights = random_like(mass, (2, 2, *sizes), 0), random_like(mass, (2, 1, *sizes), 1)
        faces = {axis: weights.narrow(axis + 2, 1, sizes[axis] - 1) for axis in axes}
        small = Problem(faces, weights.where(weights < 1.9, math.inf), x)
        lengths = [1.0 if axis in axes else math.inf for axis in range(len(sizes))]
        kind = TensorVectors if backend == "shift" else _kernel_vectors()
        vectors = kind(small, cycle_for(sizes, lengths, False), backend)
        conjugate_gradients(vectors, Stop(1, None, record=False))
        return [vectors.u]

    may = may_launch(backend, mass, "the V-cycle", (mass.ndim, *axes), trial)
    return _kernel_vectors() if may else None


def _kernel_vectors() -> type[TensorVectors]:
    from torchdiff.solvers.conjugate.gpu import KernelVectors

    return KernelVectors
