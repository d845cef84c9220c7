"""One call of diffusion steered by correlation."""

import functools
from typing import NamedTuple

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, scalar
from torchdiff.core.memory import recycling
from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import choose_eager_backend, recomputed_if_checkpointed
from torchdiff.core.solution import Solution
from torchdiff.kernels.autograd import Function, custom_autograd
from torchdiff.measure.pair.halves import Pair, folded
from torchdiff.measure.pair.run import maps_of, similarity
from torchdiff.schemes.correlation import equations
from torchdiff.solvers.multigrid.equations import System
from torchdiff.solvers.multigrid.run import LAGGED_HALO, Solver, solution_of, solve_lagged


class Options(NamedTuple):
    """The options of `CorrelationDiffusion`, with a value for tau."""

    tau: Scalar
    beta: Scalar
    gamma: Scalar
    anisotropic: bool


@recycling
def solve(pair: Pair, options: Options, solver: Solver) -> Solution:
    image, shape = pair.mean, pair.mean.values.shape
    given = (options.tau, options.beta, options.gamma)
    backend = choose_eager_backend(solver.backend, image.values, *given)
    tau, beta, gamma = (scalar(value, image.values) for value in given)
    correlation, variance = similarity(pair, backend)
    maps = maps_of(pair, correlation, variance) if solver.record else {}
    sensitivity = folded(piecewise(equations.sensitivity_of, correlation, variance, beta, gamma))
    del correlation, variance
    f, valid = pair.halves, None if pair.valid is None else folded(pair.valid)
    system = _system(image, backend)

    def lagged(u: Tensor) -> tuple[System, Tensor]:
        if options.anisotropic:
            *weights, right = system(u, valid, sensitivity, tau, f)
        else:
            weights, right = list(system(u, valid, sensitivity, tau, None)), f
        return System(dict(zip(image.axes, weights, strict=True))), right

    u, residuals = solve_lagged(image, f, lagged, solver._replace(backend=backend))
    result = pair.restore(piecewise(_mean_change, u, f).reshape(shape))
    residuals = [r.mean(1).reshape(shape[:2]) * pair.unit.flatten(1) for r in residuals]
    return solution_of(image, result, solver.plan, residuals, maps)


def _system(image: Image, backend: str) -> Function:
    plain = functools.partial(equations.system, image, backend)
    if backend != "fused":
        return functools.partial(recomputed_if_checkpointed, backend, plain)
    from torchdiff.schemes.correlation import cpu

    return functools.partial(
        custom_autograd, functools.partial(cpu.system, image), plain, LAGGED_HALO
    )


def _mean_change(after: Tensor, before: Tensor) -> Tensor:
    first, second = (after - before).split(1, 1)
    return (first + second) / 2
