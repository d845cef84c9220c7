"""One linear solve on any backend, and its gradient as one more solve."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import check_choice, check_count, check_range
from torchdiff.core.image import trailing
from torchdiff.core.runtime import (
    choose_eager_backend,
    concrete,
    eager,
    full_precision,
    is_exporting,
    is_fake,
    needs_grad,
    tracing,
)
from torchdiff.core.stencil import difference, unit
from torchdiff.solvers.conjugate.device import device_vectors
from torchdiff.solvers.conjugate.equations import (
    Problem,
    TensorVectors,
    cycle_for,
    outflow,
    well_started,
)
from torchdiff.solvers.conjugate.islands import IslandTerm, find_islands
from torchdiff.solvers.conjugate.iteration import Convergence, Stop, conjugate_gradients

MOST_ITERATIONS = 1000
"""The limit on the iterations with ``iterations=None``."""


class Method(NamedTuple):
    """How to solve: the layers' options of the same names."""

    iterations: int | None
    tolerance: float | None
    gradient: str

    def check(self) -> None:
        if self.iterations is None and self.tolerance is None:
            raise ValueError("iterations and tolerance are both None: give one of them, or both.")
        if self.iterations is not None:
            check_count("iterations", self.iterations, least=1)
        if self.tolerance is not None:
            check_range("tolerance", self.tolerance, most=1)
        check_choice("gradient", self.gradient, ("implicit", "unrolled"))

    def may_read(self, x: Tensor) -> bool:
        """Whether a solve may wait for x's device, and let Python look at its values."""
        if self.tolerance is None:
            return concrete(x)
        if tracing() or is_fake(x) or x.is_meta:
            return False
        return eager() or self.iterations is None


class _Call(NamedTuple):
    """What a solve needs beside its tensors."""

    method: Method
    lengths: Sequence[float]
    axes: Sequence[int]
    backend: str
    record: bool
    subject: str = "the solution"


def solve(
    problem: Problem, lengths: Sequence[float], method: Method, backend: str, record: bool
) -> tuple[Tensor, Convergence]:
    """The solution, with its gradient. `lengths` is the spacing, which decides the coarse grids."""
    call = _Call(method, tuple(lengths), tuple(problem.faces), backend, record)
    if method.iterations is None and not method.may_read(problem.given):
        if torch.compiler.is_dynamo_compiling() and not is_exporting():
            return torch.compiler.disable(_differentiable)(problem, call)
        raise ValueError(
            "with iterations=None the data decide when to stop, which a graph cannot record: give "
            "a number of iterations."
        )
    return _differentiable(problem, call)


def _differentiable(problem: Problem, call: _Call) -> tuple[Tensor, Convergence]:
    tensors = (problem.mass, problem.x, problem.source, *problem.faces.values())
    # Exported graphs and forward-mode derivatives cannot hold a custom backward pass.
    is_plain = torch.jit.is_tracing() or is_exporting()
    is_plain = is_plain or torch.autograd.forward_ad._current_level >= 0
    if is_plain or not needs_grad(*tensors):
        return _iterate(problem, call)
    if call.method.gradient == "unrolled":
        y, convergence = _iterate(problem, call)
        # A channel whose first guess is exact, such as a constant one, has no step to unroll.
        is_idle = convergence.iterations == 0
        if not concrete(y) or is_idle.any():
            implicit = call._replace(method=call.method._replace(gradient="implicit"))
            y = torch.where(trailing(is_idle, y), _Implicit.apply(implicit, *tensors)[0], y)
        return y, convergence
    y, iterations, residuals = _Implicit.apply(call, *tensors)
    return y, Convergence(iterations, residuals)


def _iterate(problem: Problem, call: _Call) -> tuple[Tensor, Convergence]:
    given, (iterations, tolerance, _) = problem.given, call.method
    backend = _resolved(call.backend, given, problem.mass, problem.source, *problem.faces.values())
    may_read = tolerance is not None and not _is_batched(given) and call.method.may_read(given)
    stop = Stop(iterations or MOST_ITERATIONS, tolerance, call.record, may_read)
    cycle = cycle_for(given.shape[2:], call.lengths, is_long=tolerance is not None)
    islands = find_islands(problem) if may_read and eager() else None
    with full_precision(given):
        problem = well_started(problem)
        if backend == "fused":
            from torchdiff.solvers.conjugate import cpu

            y, convergence = cpu.solve(problem, cycle, stop, islands)
        else:
            kind = device_vectors(problem, backend) or TensorVectors
            vectors = kind(problem, cycle, backend)
            if islands is not None:
                systems = np.arange(len(islands)).reshape(problem.systems)
                own = np.broadcast_to(systems, given.shape[:2]).ravel()
                vectors.second_term = IslandTerm([islands[each] for each in own], vectors.u).add
            convergence = conjugate_gradients(vectors, stop)
            y = vectors.u
    if tolerance is not None and may_read:
        _warn_if_short(convergence, tolerance, stop.iterations, call.subject)
    return y, convergence


def _resolved(backend: str, x: Tensor, *others: Tensor | None) -> str:
    """The backend that runs. Autograd cannot see through a kernel."""
    backend = choose_eager_backend(backend, x, *others)
    return "shift" if backend != "conv" and (_is_batched(x) or needs_grad(x, *others)) else backend


def _is_batched(x: Tensor) -> bool:
    """Whether x is one of many gradients that autograd takes at once."""
    return not tracing() and torch._C._functorch.is_legacy_batchedtensor(x)


def _warn_if_short(convergence: Convergence, tolerance: float, most: int, subject: str) -> None:
    residuals, taken = convergence.residuals[-1], int(convergence.iterations.max())
    worst, precision = float(residuals.max()), torch.finfo(residuals.dtype).eps
    if tolerance < precision:
        dtype = str(residuals.dtype).removeprefix("torch.")
        remedy = "use a larger tolerance" + ", or float64" * (dtype != "float64")
        text = f"tolerance={tolerance:g} was not reached, since it is finer than {dtype}: {remedy}."
    elif worst > tolerance:
        remedy = "allow more iterations" if taken == most else "use float64"
        text = (
            f"{subject} did not converge, since a residual of {worst:.2g} is left after {taken} "
            f"iterations and tolerance={tolerance:g} was not reached: {remedy}, or use a "
            "larger tolerance."
        )
    else:
        return
    warnings.warn(text, stacklevel=2)


class _Implicit(torch.autograd.Function):
    """The gradient of the exact solution. It keeps no iterate, and has derivatives of its own.

    The matrix is symmetric, so the adjoint l solves the same system, with the incoming gradient as
    its source. Then x receives mass l, the mass receives l (x - y), and the weight between the
    voxels p and q receives -(l_q - l_p)(y_q - y_p).
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        call: _Call, mass: Tensor, x: Tensor | None, source: Tensor | None, *faces: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        problem = Problem(dict(zip(call.axes, faces, strict=True)), mass, x, source)
        y, convergence = _iterate(problem, call)
        return y, convergence.iterations, convergence.residuals

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        context.call, mass, x, _, *faces = inputs
        context.mark_non_differentiable(*output[1:])
        needs_y = any([each.requires_grad for each in (mass, *faces)])  # noqa: C419
        kept = [x if mass.requires_grad else None, output[0] if needs_y else None]
        context.save_for_backward(mass, *kept, *faces)

    @staticmethod
    def backward(context: Any, incoming: Tensor, *_: Tensor) -> Any:
        (mass, x, y, *weights), call = context.saved_tensors, context.call
        _, wants_mass, wants_x, wants_source, *wants_faces = context.needs_input_grad
        faces = dict(zip(call.axes, weights, strict=True))
        again = _Call(call.method, call.lengths, call.axes, call.backend, False, "the gradient")
        adjoint = _differentiable(Problem(faces, mass, None, incoming), again)[0]
        by_mass = by_x = None
        if wants_mass:
            by_mass = (adjoint * (-y if x is None else x - y)).sum_to_size(mass.shape)
        if wants_x:
            is_fixed = mass == math.inf
            by_x = mass.where(~is_fixed, 0.0) * adjoint
            if not concrete(mass) or is_fixed.any():
                by_x = torch.where(is_fixed, incoming - outflow(faces, adjoint, "shift"), by_x)
        by_faces = [
            _by_weight(axis, adjoint, y, weight, call.backend) if wanted else None
            for (axis, weight), wanted in zip(faces.items(), wants_faces, strict=True)
        ]
        return None, by_mass, by_x, adjoint if wants_source else None, *by_faces


def _by_weight(axis: int, adjoint: Tensor, y: Tensor, weight: Tensor, backend: str) -> Tensor:
    if _resolved(backend, adjoint, y) == "fused":
        from torchdiff.solvers.conjugate.cpu_backward import by_weight

        return by_weight(axis, adjoint, y, weight)
    stencil = difference(unit(axis, y.ndim - 2))
    product = torch.sub(*stencil.views(adjoint)) * torch.sub(*stencil.views(y))
    return -product.sum_to_size(weight.shape)
