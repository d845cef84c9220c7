"""`CorrelationDiffusion` and its function."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_range
from torchdiff.core.image import Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import NonNegative, Positive, Range
from torchdiff.core.runtime import concrete, number
from torchdiff.core.solution import Solution
from torchdiff.layers.base import PairLayer, as_function
from torchdiff.layers.options import Learn
from torchdiff.measure.pair.halves import Pair
from torchdiff.schemes.correlation import run
from torchdiff.schemes.correlation.equations import default_tau
from torchdiff.schemes.correlation.run import Options
from torchdiff.solvers.multigrid.equations import Plan
from torchdiff.solvers.multigrid.run import Solver, solver_footprint


class CorrelationDiffusion(PairLayer):
    """Denoise the mean of two images whose noise is independent: ``layer(u1, u2)``.

    Their difference gives the local noise variance V, and their local correlation C tells
    structure from noise. Both images solve u - tau * div(g grad u) = u0 with

        g = max(1 - s^2 / (beta^2 V), 0)^2,   s^2 = W^2 |grad u1| |grad u2|,
        W = max(1 + gamma * (2 C - 1), 0)

    `solve` has each cycle's ``residual``, and the maps ``correlation`` and ``variance``.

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
        spacing: The voxel size along each axis, for calls that give none.
        learn: Any of ``"tau"``, ``"beta"`` and ``"gamma"``, or True.
        backend: As for `ImplicitDiffusion`.

    Examples:
        >>> import torch
        >>> u1, u2 = torch.randn(2, 1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(CorrelationDiffusion()(u1, u2).std() < 0.6 * ((u1 + u2) / 2).std())
        True
    """

    _Options, _strength = Options, "beta"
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
        options = Options(tau, beta, gamma, anisotropic)._asdict() | plan._asdict()  # type: ignore[arg-type]
        ranges: dict[str, Range] = {"tau": Positive(), "beta": Positive(), "gamma": NonNegative()}
        super().__init__(options, ranges, learn, backend, spacing=spacing)

    def _check(self, options: dict[str, Any]) -> None:
        if options["tau"] is not None:
            check_range("tau", options["tau"], zero=True)
        check_range("beta", options["beta"])
        check_range("gamma", options["gamma"], zero=True)
        Plan.of(options).check()

    def _derive(self, changes: Mapping[str, Any]) -> None:
        if "tau" in changes:
            self._depth = None if changes["tau"] is None else number(changes["tau"])
            self._relative = changes["tau"] is None and "tau" in self.learn
            self._buffers.pop("last_default", None)
            if self._relative:
                self.register_buffer("last_default", torch.tensor(default_tau(2, self.anisotropic)))

    @property
    def tau(self) -> Any:
        """The diffusion time. If learned from the default, it is the value for the last input."""
        return self._value("tau") * self.last_default if self._relative else self._value("tau")

    def footprint(self) -> Footprint:
        tau = default_tau(3, False) if self.tau is None else self.tau
        return solver_footprint(tau, window=4, cost=200 if self.anisotropic else 130)

    def _solve(self, image: Pair, record: bool) -> Solution:
        options = self._own()
        default = default_tau(len(image.mean.axes), options.anisotropic)
        if self._depth is None:
            options = options._replace(tau=options.tau * default if self._relative else default)
            if self._relative and concrete():
                self.last_default.fill_(default)
        depth = default if self._depth is None else self._depth
        solver = Solver(Plan.of(self._options), depth, self.backend, record)
        return run.solve(image, options, solver)


correlation_diffusion = as_function(CorrelationDiffusion, "correlation_diffusion")
