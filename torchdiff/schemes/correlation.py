"""Diffusion steered by the correlation of two half-dose images (Mayer et al., section 4)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_range
from torchdiff.core.edge_stop import conductance
from torchdiff.core.gradients import Faces
from torchdiff.core.image import Image, Spacing, scalar
from torchdiff.core.layer import Footprint, Layer, Learn, Solution
from torchdiff.core.memory import recycling
from torchdiff.core.moments import Window
from torchdiff.core.multigrid import Plan, System
from torchdiff.core.pieces import piecewise
from torchdiff.core.ranges import NonNegative, Positive, Range
from torchdiff.core.runtime import choose_eager_backend, concrete, full_precision, number
from torchdiff.core.stencil import gaussian
from torchdiff.kernels.moments import local_moments
from torchdiff.kernels.standin import stand_in
from torchdiff.schemes.implicit import LAGGED_REACH, solution_of, solve_lagged, solver_footprint
from torchdiff.schemes.pair import Pair, admit_pair, folded

_EPSILON = 1e-10  # in units of the noise variance


def default_tau(axes: int, anisotropic: bool) -> float:
    """What removes about 45% of the noise in 2-D, and 60% in 3-D, after a Shepp-Logan kernel."""
    return ((0.4, 0.37), (0.55, 0.47))[axes == 3][anisotropic]


def correlation_diffusion(
    u1: Tensor,
    u2: Tensor,
    *,
    tau: Scalar | None = None,
    beta: Scalar = 1.0,
    gamma: Scalar = 1.0,
    anisotropic: bool = False,
    cycles: int = 4,
    smoothing: Sequence[int] = (2, 2),
    levels: int | None = None,
    full_multigrid: bool = False,
    recompute: bool = False,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`CorrelationDiffusion` as a function."""
    plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
    _check(tau, beta, gamma, plan)
    pair = admit_pair(u1, u2, spacing, mask)
    tau = default_tau(len(pair.mean.axes), anisotropic) if tau is None else tau
    return _solve(pair, backend, False, number(tau), tau, beta, gamma, anisotropic, plan).image


class CorrelationDiffusion(Layer):
    """Denoise the mean of two images whose noise is independent: ``layer(u1, u2)``.

    Their difference gives the local noise variance V, and their local correlation C tells
    structure from noise. Both images solve u - tau * div(g grad u) = u0 with

        g = max(1 - s^2 / (beta^2 V), 0)^2,   s^2 = W^2 |grad u1| |grad u2|,
        W = max(1 + gamma * (2 C - 1), 0)

    Args:
        tau: The diffusion time; raise it to remove more noise. The default, 0.4 in 2-D and 0.55
            in 3-D (anisotropic: 0.37 and 0.47), suits a sharp reconstruction kernel.
        beta: The threshold in units of the local noise; raise it to smooth across weaker edges.
        gamma: How much the correlation counts; 0 ignores it.
        anisotropic: Stop only the flux across an edge, and go on smoothing along it.
        cycles: As for `ImplicitDiffusion`.
        smoothing: As for `ImplicitDiffusion`.
        levels: As for `ImplicitDiffusion`.
        full_multigrid: As for `ImplicitDiffusion`.
        recompute: As for `ImplicitDiffusion`.
        learn: Any of ``"tau"``, ``"beta"`` and ``"gamma"``, or True.
        backend: As for `ImplicitDiffusion`.

    >>> u1, u2 = torch.randn(2, 1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> bool(CorrelationDiffusion()(u1, u2).std() < 0.6 * ((u1 + u2) / 2).std())
    True
    """

    _strength = "beta"
    _takes_pair = True
    last_default: Tensor

    def __init__(
        self,
        *,
        tau: Scalar | None = None,
        beta: Scalar = 1.0,
        gamma: Scalar = 1.0,
        anisotropic: bool = False,
        cycles: int = 4,
        smoothing: Sequence[int] = (2, 2),
        levels: int | None = None,
        full_multigrid: bool = False,
        recompute: bool = False,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
        _check(tau, beta, gamma, plan)
        options = {"tau": tau, "beta": beta, "gamma": gamma, "anisotropic": anisotropic}
        ranges: dict[str, Range] = {"tau": Positive(), "beta": Positive(), "gamma": NonNegative()}
        super().__init__(options | plan._asdict(), ranges, learn, backend)
        self._plan, self._depth = plan, None if tau is None else number(tau)
        self._relative = tau is None and "tau" in self.learn
        if self._relative:
            self.register_buffer("last_default", torch.tensor(default_tau(2, anisotropic)))

    @property
    def tau(self) -> Any:
        """Learned from the default, it is a factor on that, and reads back for the last input."""
        return self._value("tau") * self.last_default if self._relative else self._value("tau")

    def _footprint(self) -> Footprint:
        tau = default_tau(3, False) if self.tau is None else self.tau
        return solver_footprint(tau, 4, 200 if self._options["anisotropic"] else 130)

    def _run(self, pair: Pair, record: bool) -> Solution:
        tau, beta, gamma, anisotropic = (
            self._value(n) for n in ("tau", "beta", "gamma", "anisotropic")
        )
        default = default_tau(len(pair.mean.axes), anisotropic)
        if self._relative and concrete():
            self.last_default.fill_(default)
        tau = default if tau is None else tau * default if self._relative else tau
        depth = default if self._depth is None else self._depth
        return _solve(pair, self.backend, record, depth, tau, beta, gamma, anisotropic, self._plan)

    def forward(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Tensor:
        """The filtered mean of the two."""
        return self._run(admit_pair(u1, u2, spacing, mask), False).image

    def solve(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Solution:
        """As a call, with each cycle's ``residual`` and the maps ``correlation``, ``variance``."""
        return self._run(admit_pair(u1, u2, spacing, mask), True)


def _check(tau: Scalar | None, beta: Scalar, gamma: Scalar, plan: Plan) -> None:
    if tau is not None:
        check_range("tau", tau, zero=True)
    check_range("beta", beta)
    check_range("gamma", gamma, zero=True)
    plan.check()


def similarity(pair: Pair, backend: str) -> tuple[Tensor, Tensor]:
    """C, before it is cut off at 0, and V.

    They are taken once: recomputed from the solution, they never settle.
    """
    axes = pair.mean.axes
    sigma, radius = (1.0, 2) if len(axes) == 3 else (2.0, 4)
    window = Window(axes, gaussian(sigma, radius), radius)
    first, second = pair.apart
    with full_precision(first):
        correlation, variance = local_moments(first, second, pair.valid, window, backend)
    return correlation, variance


def maps_of(pair: Pair, correlation: Tensor, variance: Tensor) -> dict[str, Tensor]:
    return {"correlation": correlation.clamp_min(0), "variance": variance * pair.unit**2}


def _sensitivity(correlation: Tensor, variance: Tensor, beta: Scalar, gamma: Scalar) -> Tensor:
    """W^2 / (beta^2 V); negative where the two agree exactly, and there is nothing to remove."""
    weight = (1 + gamma * (2 * correlation.clamp_min(0) - 1)).clamp_min(0)
    return ((weight / beta).square() / (variance + _EPSILON)).where(variance > 0, -1.0)


def _system(
    image: Image, backend: str, u: Tensor, valid: Tensor | None, sensitivity: Tensor, tau: Scalar,
    f: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    """The face weights. Given f, the anisotropic ones, and then the right side."""
    faces, noisy = Faces(image, valid, backend), sensitivity >= 0
    first, second = faces.squared_gradient(u).split(1, 1)
    g = conductance("tukey", (first * second).add_(_EPSILON).sqrt_() * sensitivity.clamp_min(0))
    if f is None:
        return faces.weights([g * noisy] * len(faces.axes), tau)
    # D = I - (1 - g) m m^T / |m|^2. Its mixed terms are lagged, on the right side.
    slopes = [faces.slope(u, axis) for axis in faces.axes]
    m = [slope.mean(1, keepdim=True) for slope in slopes]
    blocked = (1 - g) * noisy / sum([part * part for part in m], _EPSILON)
    across = sum([part * slope for part, slope in zip(m, slopes, strict=True)])
    for axis, part, slope in zip(faces.axes, m, slopes, strict=True):
        f = f - tau * faces.divergence(blocked * part * (across - part * slope), axis)
    return [*faces.weights([(1 - blocked * part * part) * noisy for part in m], tau), f]


@recycling
def _solve(
    pair: Pair, backend: str, record: bool, depth: float, tau: Scalar, beta: Scalar, gamma: Scalar,
    anisotropic: bool, plan: Plan,
) -> Solution:  # fmt: skip
    image, shape = pair.mean, pair.mean.values.shape
    backend = choose_eager_backend(backend, image.values, tau, beta, gamma)
    tau, beta, gamma = (scalar(value, image.values) for value in (tau, beta, gamma))
    correlation, variance = similarity(pair, backend)
    maps = maps_of(pair, correlation, variance) if record else {}
    sensitivity = folded(piecewise(_sensitivity, correlation, variance, beta, gamma))
    del correlation, variance
    f, valid = pair.halves, None if pair.valid is None else folded(pair.valid)
    system: Callable[..., Sequence[Tensor]] = functools.partial(_system, image, backend)
    if backend == "fused":
        from torchdiff.kernels import systems

        fused = functools.partial(systems.pair, image, _EPSILON)
        system = functools.partial(stand_in, fused, system, LAGGED_REACH)

    def lagged(u: Tensor) -> tuple[System, Tensor]:
        parts = system(u, valid, sensitivity, tau, f if anisotropic else None)
        return System(dict(zip(image.axes, parts, strict=False))), parts[-1] if anisotropic else f

    u, residuals = solve_lagged(image, f, lagged, depth, plan, backend, record)
    change = piecewise(lambda a, b: torch.add(*(a - b).split(1, 1)) / 2, u, f)
    residuals = [r.mean(1).reshape(shape[:2]) * pair.unit.flatten(1) for r in residuals]
    return solution_of(image, pair.restore(change.reshape(shape)), plan, residuals, maps)
