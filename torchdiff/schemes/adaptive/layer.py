"""`AdaptiveDiffusion` and its function."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Traits
from torchdiff.core.ranges import Positive
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.options import Learn
from torchdiff.schemes.adaptive import run
from torchdiff.schemes.adaptive.run import Options
from torchdiff.solvers.passes import SlabbedVolume


class AdaptiveDiffusion(Layer):
    """Diffusion with g = exp(-(G / K)^2), where K is a quantile of the gradient magnitude G.

    K is taken anew at each iteration, for each channel, and `RelativeSNR` ends the run. The
    noise level plays no part, so a nearly clean image is smoothed as much as a noisy one. The
    history of `solve` has K as ``threshold``, R as ``relative_snr`` and T_SNR as ``total_snr``.

    Args:
        scheme: Where G is measured and how it is interpolated between voxels: ``"difference"``,
            ``"central"``, ``"roberts"``, ``"expanded"`` or ``"subpixel"``.
        quantile: The fraction of non-zero gradients below K; raise it to smooth more.
        tolerance: As for `RelativeSNR`; raise it to stop sooner.
        norm: G is the ``"absolute"`` sum of the slopes, or their ``"euclidean"`` length.
        normalised: As for `RelativeSNR`.
        max_iterations: The most iterations to run.
        strength: Multiplies K.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"strength"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> from torchdiff.phantoms import add_noise, tissue_phantom
        >>> solution = AdaptiveDiffusion().solve(add_noise(tissue_phantom((96, 128)), 5.0, seed=0))
        >>> bool(solution.history["threshold"][-1] < solution.history["threshold"][0])
        True
    """

    _Options = Options

    def __init__(
        self,
        *,
        scheme: str = "subpixel",
        quantile: float = 0.9,
        tolerance: float = 0.08,
        norm: str = "absolute",
        normalised: bool = False,
        max_iterations: int = 50,
        strength: Scalar = 1.0,
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(scheme, quantile, tolerance, norm, normalised, max_iterations, strength)
        ranges = {"strength": Positive()}
        super().__init__(options._asdict(), ranges, learn, backend, spacing=spacing)

    @property
    def traits(self) -> Traits:
        return Traits(stops_itself=True)

    def _solve(self, image: Image, record: bool) -> Solution:
        return run.solve(image, self._own(), self.backend)

    def solve_in_passes(
        self, volume: SlabbedVolume, spacing: Spacing, sigma: Tensor
    ) -> dict[str, Tensor]:
        return run.solve_in_passes(volume, spacing, self._own(), self.backend)


adaptive_diffusion = as_function(AdaptiveDiffusion, "adaptive_diffusion")
