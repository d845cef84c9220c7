"""`CorrelationDiffusion` and its function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.core.checks import Scalar, check_range
from torchdiff.core.image import Spacing
from torchdiff.core.interface import Footprint, Traits
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import NonNegative, Positive, Range
from torchdiff.core.runtime import concrete, formerly_in, number
from torchdiff.measure.pair.halves import Pair, admit_pair
from torchdiff.schemes.correlation import run
from torchdiff.schemes.correlation.equations import default_tau
from torchdiff.schemes.correlation.run import Options
from torchdiff.solvers.multigrid.equations import Plan
from torchdiff.solvers.multigrid.run import Solver, solver_footprint


@door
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
    solver = Solver(plan, number(tau), backend, record=False)
    return run.solve(pair, Options(tau, beta, gamma, anisotropic), solver).image


@formerly_in("torchdiff.schemes.correlation")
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
        spacing: For calls that give none.
        learn: Any of ``"tau"``, ``"beta"`` and ``"gamma"``, or True.
        backend: As for `ImplicitDiffusion`.

    Examples:
        >>> import torch
        >>> u1, u2 = torch.randn(2, 1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(CorrelationDiffusion()(u1, u2).std() < 0.6 * ((u1 + u2) / 2).std())
        True
    """

    _strength = "beta"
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
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
        _check(tau, beta, gamma, plan)
        options = {"tau": tau, "beta": beta, "gamma": gamma, "anisotropic": anisotropic}
        ranges: dict[str, Range] = {"tau": Positive(), "beta": Positive(), "gamma": NonNegative()}
        super().__init__(options | plan._asdict(), ranges, learn, backend, usual(spacing))
        self._plan, self._depth = plan, None if tau is None else number(tau)
        self._relative = tau is None and "tau" in self.learn
        if self._relative:
            self.register_buffer("last_default", torch.tensor(default_tau(2, anisotropic)))

    @property
    def tau(self) -> Any:
        """Learned from the default, it is a factor on that, and reads back for the last input."""
        return self._value("tau") * self.last_default if self._relative else self._value("tau")

    @property
    def traits(self) -> Traits:
        return Traits(takes_pair=True)

    def footprint(self) -> Footprint:
        tau = default_tau(3, False) if self.tau is None else self.tau
        return solver_footprint(tau, window=4, cost=200 if self._options["anisotropic"] else 130)

    def _run(self, pair: Pair, record: bool) -> Solution:
        tau, anisotropic = self._value("tau"), self._value("anisotropic")
        default = default_tau(len(pair.mean.axes), anisotropic)
        if self._relative:
            tau = tau * default
            if concrete():
                self.last_default.fill_(default)
        elif tau is None:
            tau = default
        options = Options(tau, self._value("beta"), self._value("gamma"), anisotropic)
        depth = default if self._depth is None else self._depth
        return run.solve(pair, options, Solver(self._plan, depth, self.backend, record))

    @door
    def forward(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Tensor:
        """The filtered mean of the two."""
        return self._run(admit_pair(u1, u2, spacing, mask), False).image

    @door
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
