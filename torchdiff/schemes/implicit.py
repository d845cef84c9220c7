"""One implicit diffusion step of any length (Mayer et al., equation 7)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_range, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike, check_edge_stop, conductance
from torchdiff.core.explicit import squared_ratio
from torchdiff.core.gradients import Faces
from torchdiff.core.image import Image, Spacing, admit, keep, mean_of, root, scalar
from torchdiff.core.layer import Footprint, Layer, Learn, Rule, Solution
from torchdiff.core.memory import recycling
from torchdiff.core.multigrid import Multigrid, Plan, System, hierarchy
from torchdiff.core.pieces import piecewise
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_eager_backend, full_precision, number
from torchdiff.kernels.standin import stand_in
from torchdiff.measure.noise import Sigma
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled, Thresholds, check_kappa

LAGGED_REACH = 2
"""How far a system looks: to a face's other voxel, and to its neighbours for the gradient."""


def implicit_diffusion(
    x: Tensor,
    *,
    kappa: Scalar | Rule = NoiseScaled(2.0),
    tau: Scalar = 1.0,
    cycles: int = 4,
    edge_stop: EdgeStopLike = "tukey",
    smoothing: Sequence[int] = (2, 2),
    levels: int | None = None,
    full_multigrid: bool = False,
    recompute: bool = False,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`ImplicitDiffusion` as a function."""
    plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
    _check(kappa, tau, edge_stop, plan)
    image = admit(x, spacing, mask)
    return _solve(image, sigma, backend, False, number(tau), kappa, tau, edge_stop, plan).image


class ImplicitDiffusion(Layer):
    """Solve u - tau * div(g(|grad u| / kappa) grad u) = x by multigrid.

    It is stable at any tau, so one solve does the work of many explicit steps.

    Args:
        kappa: Gradients above it are edges. A number, a tensor that broadcasts to the image,
            `NoiseScaled` or `GradientQuantile`.
        tau: The diffusion time, in finest spacings squared; raise it to smooth further.
        cycles: The number of V-cycles. g is evaluated again before each.
        edge_stop: As for `PeronaMalik`.
        smoothing: The Gauss-Seidel sweeps before and after each coarse-grid correction.
        levels: The number of grids. By default as many as the given tau needs.
        full_multigrid: Start the first cycle from the coarsest grid.
        recompute: Keep one solution per cycle for the backward pass, and repeat the cycle then.
        learn: ``"kappa"``, ``"tau"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    >>> ImplicitDiffusion(kappa=1e6)(torch.tensor([[[0.0, 3.0]]]))
    tensor([[[1., 2.]]])
    """

    _strength = "kappa"

    def __init__(
        self,
        *,
        kappa: Scalar | Rule = NoiseScaled(2.0),
        tau: Scalar = 1.0,
        cycles: int = 4,
        edge_stop: EdgeStopLike = "tukey",
        smoothing: Sequence[int] = (2, 2),
        levels: int | None = None,
        full_multigrid: bool = False,
        recompute: bool = False,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
        _check(kappa, tau, edge_stop, plan)
        options = {"kappa": kappa, "tau": tau, "edge_stop": edge_stop, **plan._asdict()}
        super().__init__(options, {"kappa": Positive(), "tau": Positive()}, learn, backend)
        self._plan, self._depth = plan, number(tau)

    @property
    def _follows_noise(self) -> bool:
        return isinstance(self._options["kappa"], NoiseScaled)

    def _footprint(self) -> Footprint:
        if isinstance(self._options["kappa"], GradientQuantile | Tensor):
            return Footprint()
        return solver_footprint(self._value("tau"), 0, 72)

    def _run(self, image: Image, sigma: Sigma | None, record: bool) -> Solution:
        values = (self._value(name) for name in ("kappa", "tau", "edge_stop"))
        kappa, tau, edge_stop = values
        return _solve(
            image, sigma, self.backend, record, self._depth, kappa, tau, edge_stop, self._plan
        )

    def forward(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Tensor:  # fmt: skip
        """Filter x."""
        return self._run(admit(x, spacing, mask), sigma, False).image

    def solve(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Solution:  # fmt: skip
        """As a call, with each cycle's ``residual``, and the ``initial_residual`` as a detail."""
        return self._run(admit(x, spacing, mask), sigma, True)


def _check(kappa: Any, tau: Scalar, edge_stop: EdgeStopLike, plan: Plan) -> None:
    check_kappa(kappa)
    if isinstance(kappa.factor if isinstance(kappa, Rule) else kappa, list | tuple):
        raise ValueError("kappa is a schedule, but this is a single step: give one value.")
    check_range("tau", tau, zero=True)
    check_edge_stop(edge_stop)
    plan.check()


@recycling
def _solve(
    image: Image, sigma: Sigma | None, backend: str, record: bool, depth: float, kappa: Any,
    tau: Scalar, edge_stop: EdgeStopLike, plan: Plan,
) -> Solution:  # fmt: skip
    x, valid, once = image.values, image.valid(), functools.partial(per_iteration, count=1)
    thresholds = Thresholds(kappa, image, sigma, once, choose_eager_backend(backend, x))
    threshold, tau = scalar(thresholds.factors[0], x) * thresholds.scale(0, x), scalar(tau, x)
    backend = choose_eager_backend(backend, x, tau, threshold)
    # Far from zero, float32 could not hold the small residuals.
    f = piecewise(lambda v, inside, mean: keep(inside, v - mean), x, valid, mean_of(x, valid))

    def plain(u: Tensor, valid: Tensor | None, threshold: Scalar, tau: Scalar) -> list[Tensor]:
        faces = Faces(image, valid, backend)
        g = conductance(edge_stop, squared_ratio(root(faces.squared_gradient(u)), threshold))
        g = g * (threshold > 0)  # or else a level voxel would conduct in an image without noise
        return faces.weights([g] * len(image.axes), tau)

    weights: Callable[..., Sequence[Tensor]] = plain
    if backend == "fused" and isinstance(edge_stop, str):
        from torchdiff.kernels.systems import single

        fused = functools.partial(single, image, edge_stop)
        weights = functools.partial(stand_in, fused, plain, LAGGED_REACH)

    def lagged(u: Tensor) -> tuple[System, Tensor]:
        return System(dict(zip(image.axes, weights(u, valid, threshold, tau), strict=True))), f

    u, residuals = solve_lagged(image, f, lagged, depth, plan, backend, record)
    result = piecewise(lambda v, inside, a, b: keep(inside, v + (a - b), v), x, valid, u, f)
    return solution_of(image, result, plan, residuals, {})


def solver_footprint(tau: Scalar, window: int, cost: int) -> Footprint:
    """An implicit step has no end to its reach, but its effect falls by e in sqrt(tau) voxels."""
    length = math.sqrt(number(tau))
    return Footprint(
        window + 4 + math.ceil(10 * length), cost, 2 ** math.ceil(math.log2(2 * length + 2))
    )


def solve_lagged(
    image: Image, f: Tensor, lagged: Callable[[Tensor], tuple[System, Tensor]], depth: float,
    plan: Plan, backend: str, record: bool,
) -> tuple[Tensor, list[Tensor]]:  # fmt: skip
    """Run the solver with as many grids as a diffusion time of `depth` needs."""
    if not image.axes or not len(f):
        return f, []
    halved = hierarchy(f.shape[2:], image.lengths, depth, plan.levels)
    multigrid = Multigrid(halved, plan, backend)
    if backend == "fused":
        from torchdiff.kernels import solver

        multigrid = Multigrid(halved, plan, backend, solver.gauss_seidel, solver.residual)
    with full_precision(f):
        return multigrid.solve(f, lagged, record)


def solution_of(
    image: Image, result: Tensor, plan: Plan, residuals: list[Tensor], details: dict[str, Tensor]
) -> Solution:
    history = {"residual": torch.stack(residuals[1:])} if residuals else {}
    details = details | ({"initial_residual": residuals[0]} if residuals else {})
    cycles = torch.full(result.shape[:1], plan.cycles, device=result.device)
    return Solution(result.to(image.dtype), cycles, history, details)
