"""One call of implicit diffusion."""

import functools
from typing import NamedTuple

from torch import Tensor

from torchdiff.core.checks import Scalar, check_range, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike, check_edge_stop
from torchdiff.core.guide import checked_guide, joined
from torchdiff.core.image import Image, keep, mean_of, scalar
from torchdiff.core.memory import recycling
from torchdiff.core.piecewise import piecewise
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import choose_eager_backend, recomputed_if_checkpointed
from torchdiff.core.solution import Solution
from torchdiff.core.stencil import difference, unit
from torchdiff.kernels.autograd import Function, custom_autograd
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import Thresholds, check_kappa
from torchdiff.schemes.implicit import equations
from torchdiff.solvers.multigrid.equations import System
from torchdiff.solvers.multigrid.run import LAGGED_HALO, Solver, solution_of, solve_lagged


class Options(NamedTuple):
    """The options of `ImplicitDiffusion`."""

    kappa: Scalar | Rule
    tau: Scalar
    edge_stop: EdgeStopLike

    def check(self) -> None:
        check_kappa(self.kappa)
        given = self.kappa.factor if isinstance(self.kappa, Rule) else self.kappa
        if isinstance(given, list | tuple):
            raise ValueError("kappa is a schedule, but this is a single step: give one value.")
        check_range("tau", self.tau, zero=True)
        check_edge_stop(self.edge_stop)


@recycling
def solve(
    image: Image, sigma: Sigma | None, guide: Tensor | None, options: Options, solver: Solver
) -> Solution:
    edges, whole, channels = image, image, image.values.shape[1]
    if guide is not None:
        image, edges = checked_guide(image, guide)
        if edges.values.shape[1] not in (1, channels):
            raise ValueError(
                f"the guide has {edges.values.shape[1]} channels and the image {channels}: give "
                "it one or as many, or use PeronaMalik."
            )
        whole = joined(edges, image)
    x, valid, once = whole.values, whole.valid(), functools.partial(per_iteration, count=1)
    thresholds = Thresholds(
        options.kappa, edges, sigma, once, choose_eager_backend(solver.backend, x)
    )
    threshold = scalar(thresholds.factors[0], x) * thresholds.scale(0, edges.values)
    tau = scalar(options.tau, x)
    backend = choose_eager_backend(solver.backend, x, tau, threshold)
    weights = _weights(edges, options.edge_stop, backend)
    # Far from zero, float32 could not hold the small residuals.
    f = piecewise(lambda v, inside, mean: keep(inside, v - mean), x, valid, mean_of(x, valid))

    def guided(u: Tensor) -> list[Tensor]:
        """The guide's face weights for the guide and the image, with 0 on the image's closed
        faces."""
        leading = edges.values.shape[1]
        seen = None if valid is None else valid.narrow(1, 0, leading)
        faces = weights(u.narrow(1, 0, leading), seen, threshold, tau)
        copies = [1, u.shape[1] // leading, *[1] * (u.ndim - 2)]
        stencils = [difference(unit(axis, u.ndim - 2)) for axis in image.axes]
        return [
            keep(s.covered(valid), w.repeat(copies)) for s, w in zip(stencils, faces, strict=True)
        ]

    def lagged(u: Tensor) -> tuple[System, Tensor]:
        faces = weights(u, valid, threshold, tau) if guide is None else guided(u)
        return System(dict(zip(image.axes, faces, strict=True))), f

    u, residuals = solve_lagged(whole, f, lagged, solver._replace(backend=backend))
    result = piecewise(lambda v, inside, a, b: keep(inside, v + (a - b), v), x, valid, u, f)
    if guide is not None:
        result = result.narrow(1, -channels, channels).contiguous()
        residuals = [
            each.narrow(-1, -channels, channels) if each.ndim > 1 else each for each in residuals
        ]
    return solution_of(image, result, solver.plan, residuals, {})


def _weights(image: Image, edge_stop: EdgeStopLike, backend: str) -> Function:
    plain = functools.partial(equations.weights, image, edge_stop, backend)
    if backend != "fused" or not isinstance(edge_stop, str):
        return functools.partial(recomputed_if_checkpointed, backend, plain)
    from torchdiff.schemes.implicit import cpu

    fused = functools.partial(cpu.weights, image, edge_stop)
    return functools.partial(custom_autograd, fused, plain, LAGGED_HALO)
