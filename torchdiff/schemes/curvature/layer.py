"""`CurvatureDiffusion`, `GradientDiffusion` and their functions."""

from typing import ClassVar

from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import Fraction, Positive, Range, Rule
from torchdiff.core.solution import Solution
from torchdiff.layers.base import as_function
from torchdiff.layers.options import Learn
from torchdiff.layers.threshold import ThresholdLayer
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import NoiseScaled
from torchdiff.schemes.curvature.run import Options, Run


class _WholeGradient(ThresholdLayer):
    _Options = Options
    _kind: ClassVar[str]

    def __init__(
        self,
        *,
        kappa: Schedule | Rule = NoiseScaled(2.5),
        iterations: int = 5,
        time_step: float | None = None,
        rate: Scalar = 1.0,
        edge_stop: str = "exponential",
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(iterations, time_step, rate, kappa, edge_stop)
        ranges: dict[str, Range] = {"kappa": Positive(), "rate": Fraction()}
        super().__init__(
            options._asdict(), ranges, learn, backend, spacing=spacing, sigma=sigma, noise=noise
        )

    def footprint(self) -> Footprint:
        return Footprint(bytes=60) if self._needs_whole_image() else Footprint(self.iterations, 20)

    def _solve(
        self, image: Image, record: bool, sigma: Sigma | None = None, kappa: Schedule | None = None
    ) -> Solution | Tensor:
        run = Run(self._kind, image, sigma, self._with_kappa(kappa, image), self.backend)
        return run.solution() if record else run.result()


class CurvatureDiffusion(_WholeGradient):
    """Whitaker and Xue's modified curvature equation, which smooths edges and sharpens none.

        du/dt = |grad u| div(g(|grad u| / kappa) grad u / |grad u|)

    Channels are independent. The sum is not conserved. A call may give its own `kappa`. The history
    of `solve` has each iteration's ``change`` and SNR statistics.

    Args:
        kappa: Gradients well above it are kept; raise it to smooth more. As for `PeronaMalik`.
        iterations: The number of steps.
        time_step: By default the step at which an isolated voxel just levels with its neighbours:
            0.125 for square pixels and 0.068 for cubes. The limit is 1.5 times that.
        rate: The fraction of that step that is taken, from 0 to 1.
        edge_stop: g: ``"exponential"``, ``"rational"`` or ``"tukey"``.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: As for `PeronaMalik`.
        learn: ``"kappa"``, ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> x = torch.randn(1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(CurvatureDiffusion()(x).std() < 0.6)
        True
    """

    _kind = "curvature"


class GradientDiffusion(_WholeGradient):
    """Perona and Malik's equation in ITK's form, where g sees the whole gradient on each face.

        du/dt = div(g(|grad u| / kappa) grad u)

    So noise on an edge is kept with the edge, which `PeronaMalik` would smooth along. The arguments
    are as for `CurvatureDiffusion`, and the step's default and limit as for `PeronaMalik`.

    Examples:
        >>> import torch
        >>> GradientDiffusion(kappa=1e6, iterations=1)(torch.tensor([[[0.0, 3.0]]]))
        tensor([[[1., 2.]]])
    """

    _kind = "gradient"


curvature_diffusion = as_function(CurvatureDiffusion, "curvature_diffusion")
gradient_diffusion = as_function(GradientDiffusion, "gradient_diffusion")
