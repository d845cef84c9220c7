"""`OperationalDiffusion` and its function."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Traits
from torchdiff.core.ranges import Fraction, Positive, Range
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.options import Learn
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.schemes.operational import run
from torchdiff.schemes.operational.equations import MOST_DECAY
from torchdiff.schemes.operational.run import Options
from torchdiff.solvers.passes import SlabbedVolume


class OperationalDiffusion(Layer):
    """Diffusion that finds its threshold, and when to stop, from the image's own regions.

    gamma_F is the least gamma that smooths a flat region, and gamma_E the largest that spares
    the strongest edges. The first step takes gamma_F if that is the smaller, and otherwise

        gamma = gamma_E + aggressiveness * (gamma_F - gamma_E)

    Then gamma decays, and steps go on while it is above gamma_E / 7. Channels are independent.
    The noise level tells air from tissue, and sets gamma_F where no flat region is found.

    `solve` has ``gamma`` and ``threshold`` in its history. Its details are ``edge_region``,
    ``planar_region``, ``edge_gamma``, ``planar_gamma``, and the curves ``edge_deviation`` and
    ``planar_deviation`` against ``gammas``.

    Args:
        aggressiveness: The paper's c, from 0 (spare the edges) to 1 (remove the noise). It
            matters only where the noise is too strong for both.
        edge_stop: ``"tukey"``, ``"exponential"`` or ``"rational"``.
        decay: What gamma is multiplied by after each step, at most 0.95; raise it to take more
            steps. ``"paper"`` is the paper's own, slower rate.
        strength: Multiplies every threshold, without changing the number of steps.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: What to estimate without `sigma`: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: Any of ``"aggressiveness"``, ``"decay"`` and ``"strength"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``. The searches
            run on the CPU.

    Examples:
        >>> from torchdiff.phantoms import add_noise, tissue_phantom
        >>> clean = tissue_phantom((96, 128))
        >>> bool((OperationalDiffusion()(add_noise(clean, 5.0, seed=0)) - clean).std() < 3)
        True
    """

    _Options = Options

    def __init__(
        self,
        *,
        aggressiveness: Scalar = 1.0,
        edge_stop: str = "tukey",
        decay: Scalar | str = 0.5,
        strength: Scalar = 1.0,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(aggressiveness, edge_stop, decay, strength)
        ranges: dict[str, Range] = {"aggressiveness": Fraction(), "strength": Positive()}
        if not isinstance(decay, str):
            ranges["decay"] = Fraction(MOST_DECAY)
        super().__init__(
            options._asdict(), ranges, learn, backend, spacing=spacing, sigma=sigma, noise=noise
        )

    @property
    def traits(self) -> Traits:
        return Traits(follows_noise=True, noise=self._value("noise") or "white", stops_itself=True)

    def _solve(self, image: Image, record: bool, sigma: Sigma | None = None) -> Solution:
        return run.solve(image, sigma, self._own(), self.backend, curves=record)

    def solve_in_passes(
        self, volume: SlabbedVolume, spacing: Spacing, sigma: Tensor
    ) -> dict[str, Tensor]:
        return run.solve_in_passes(volume, spacing, sigma, self._own(), self.backend)


operational_diffusion = as_function(OperationalDiffusion, "operational_diffusion")
