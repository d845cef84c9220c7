"""`TensorDiffusion` and its function."""

from typing import Self

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import Fraction, Positive, Range, Rule
from torchdiff.core.solution import Solution
from torchdiff.layers.base import as_function
from torchdiff.layers.options import Learn
from torchdiff.layers.threshold import ThresholdLayer
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.schemes.tensor import run
from torchdiff.schemes.tensor.run import Options


class TensorDiffusion(ThresholdLayer):
    """Smooth along vessels, fibres and edges, and not across them: du/dt = div(D grad u).

    D has the eigenvectors of the structure tensor, the local mean of grad u grad u^T. The sum is
    conserved, and no new extrema appear. Channels are independent. A call may give its own `kappa`.

    Args:
        mode: ``"edge"`` smooths in every direction in which the image is flat, and so denoises.
            ``"coherence"`` smooths only along the flattest one, and so joins broken lines.
        kappa: The contrast threshold, as a noise level: slopes like those of white noise with this
            standard deviation count as weak structure. A number, a map or a rule, as for
            `PeronaMalik`. By default it follows the noise. Raise it to smooth more for edges, and
            less for coherence.
        iterations: The number of steps.
        time_step: Its default and limit are as for `PeronaMalik`.
        rate: The fraction of that step that is taken, from 0 to 1.
        presmooth: The blur before the gradient is taken, in finest spacings.
        window: The blur of the structure tensor; raise it to bridge longer gaps. By default 1 for
            edges and 2 for coherence.
        alpha: The least diffusion in any direction.
        refresh: The number of steps after which D is computed again.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: As for `PeronaMalik`.
        learn: ``"kappa"``, ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> lines = 4.0 * (torch.arange(48) % 6 == 0).expand(1, 1, 48, 48)
        >>> noisy = lines + torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
        >>> bool((TensorDiffusion()(noisy) - lines).std() < 0.5)
        True
    """

    _Options = Options

    def __init__(
        self,
        *,
        mode: str = "coherence",
        kappa: Scalar | Rule | None = None,
        iterations: int = 30,
        time_step: float | None = None,
        rate: Scalar = 1.0,
        presmooth: float = 0.55,
        window: float | None = None,
        alpha: float = 0.005,
        refresh: int = 5,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(
            mode, kappa, iterations, time_step, rate, presmooth, window, alpha, refresh
        )
        ranges: dict[str, Range] = {"kappa": Positive(), "rate": Fraction()}
        given = options.completed()._asdict()
        super().__init__(given, ranges, learn, backend, spacing=spacing, sigma=sigma, noise=noise)

    def footprint(self) -> Footprint:
        return Footprint(bytes=160)

    def scaled_copy(self, strength: float) -> Self:
        return super().scaled_copy(strength if self.mode == "edge" else 1 / strength)

    def _solve(
        self, image: Image, record: bool, sigma: Sigma | None = None, kappa: Scalar | None = None
    ) -> Solution:
        return run.solve(image, sigma, self._with_kappa(kappa, image), self.backend)


tensor_diffusion = as_function(TensorDiffusion, "tensor_diffusion")
