"""`ImplicitDiffusion` and its function."""

from collections.abc import Sequence

from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.calls.meaning import ThresholdLayer
from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.image import Image, Spacing, admit
from torchdiff.core.interface import Footprint
from torchdiff.core.layer import Learn, Rule, Solution
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import formerly_in, number
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled
from torchdiff.schemes.implicit import run
from torchdiff.schemes.implicit.run import Options
from torchdiff.solvers.multigrid.equations import Plan
from torchdiff.solvers.multigrid.run import Solver, solver_footprint


@door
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
    guide: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`ImplicitDiffusion` as a function."""
    plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
    options = Options(kappa, tau, edge_stop)
    options.check()
    plan.check()
    solver = Solver(plan, number(tau), backend, record=False)
    return run.solve(admit(x, spacing, mask), sigma, guide, options, solver).image


@formerly_in("torchdiff.schemes.implicit")
class ImplicitDiffusion(ThresholdLayer):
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
        spacing: For calls that give none.
        sigma: Likewise, in place of an estimate.
        noise: What to estimate otherwise: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: ``"kappa"``, ``"tau"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> ImplicitDiffusion(kappa=1e6)(torch.tensor([[[0.0, 3.0]]]))
        tensor([[[1., 2.]]])
    """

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
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        plan = Plan(cycles, smoothing, levels, full_multigrid, recompute)
        options = Options(kappa, tau, edge_stop)
        options.check()
        plan.check()
        ranges = {"kappa": Positive(), "tau": Positive()}
        super().__init__(
            options._asdict() | plan._asdict(), ranges, learn, backend, usual(spacing, sigma, noise)
        )
        self._plan, self._depth = plan, number(tau)
        self._check_usual()
        self._note_meaning()

    def footprint(self) -> Footprint:
        if isinstance(self._options["kappa"], GradientQuantile | Tensor):
            return Footprint()
        return solver_footprint(self._value("tau"), window=0, cost=72)

    def _run(
        self, image: Image, sigma: Sigma | None, guide: Tensor | None, record: bool
    ) -> Solution:
        options = Options(self._value("kappa"), self._value("tau"), self._value("edge_stop"))
        solver = Solver(self._plan, self._depth, self.backend, record)
        return run.solve(image, sigma, guide, options, solver)

    @door
    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:
        """Filter x. A `guide` is as for `PeronaMalik`, with one channel or as many as x."""
        return self._run(admit(x, spacing, mask), sigma, guide, False).image

    @door
    def solve(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        guide: Tensor | None = None,
    ) -> Solution:
        """As a call, with each cycle's ``residual``, and the ``initial_residual`` as a detail."""
        return self._run(admit(x, spacing, mask), sigma, guide, True)
