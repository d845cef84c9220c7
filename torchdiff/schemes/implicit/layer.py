"""`ImplicitDiffusion` and its function."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import Positive, Rule
from torchdiff.core.runtime import number
from torchdiff.core.solution import Solution
from torchdiff.layers.base import as_function
from torchdiff.layers.options import Learn
from torchdiff.layers.threshold import ThresholdLayer
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import NoiseScaled
from torchdiff.schemes.implicit import run
from torchdiff.schemes.implicit.run import Options
from torchdiff.solvers.multigrid.equations import Plan
from torchdiff.solvers.multigrid.run import Solver, solver_footprint


class ImplicitDiffusion(ThresholdLayer):
    """Solve u - tau * div(g(|grad u| / kappa) grad u) = x by multigrid.

    It is stable at any tau, so one solve does the work of many explicit steps. A call may give its
    own `kappa`, and a `guide` as for `PeronaMalik`, with one channel or as many as x. `solve` has
    each cycle's ``residual`` in its history, and the ``initial_residual`` as a detail.

    Args:
        kappa: Gradients above it are edges. A number, a tensor that broadcasts to the image,
            `NoiseScaled` or `GradientQuantile`.
        tau: The diffusion time, in finest spacings squared; raise it to smooth further.
        cycles: The number of V-cycles. g is evaluated again before each.
        edge_stop: As for `PeronaMalik`.
        smoothing: The Gauss-Seidel sweeps before and after each coarse-grid correction.
        levels: The number of grids. By default as many as the given tau needs.
        full_multigrid: Start the first cycle from the coarsest grid.
        recompute: Use gradient checkpointing: store one solution per cycle, and rerun each cycle in
            the backward pass.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: What to estimate without `sigma`: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: ``"kappa"``, ``"tau"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> ImplicitDiffusion(kappa=1e6)(torch.tensor([[[0.0, 3.0]]]))
        tensor([[[1., 2.]]])
    """

    _Options = Options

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
        options = Options(kappa, tau, edge_stop)._asdict() | plan._asdict()
        ranges = {"kappa": Positive(), "tau": Positive()}
        super().__init__(options, ranges, learn, backend, spacing=spacing, sigma=sigma, noise=noise)

    def _check(self, options: dict[str, Any]) -> None:
        super()._check(options)
        Plan.of(options).check()

    def _derive(self, changes: Mapping[str, Any]) -> None:
        if "tau" in changes:
            self._depth = number(changes["tau"])

    def footprint(self) -> Footprint:
        if self._needs_whole_image():
            return Footprint()
        return solver_footprint(self.tau, window=0, cost=72)

    def _solve(
        self,
        image: Image,
        record: bool,
        sigma: Sigma | None = None,
        kappa: Scalar | None = None,
        guide: Tensor | None = None,
    ) -> Solution:
        solver = Solver(Plan.of(self._options), self._depth, self.backend, record)
        return run.solve(image, sigma, guide, self._with_kappa(kappa, image), solver)


implicit_diffusion = as_function(ImplicitDiffusion, "implicit_diffusion")
