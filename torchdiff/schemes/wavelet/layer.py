"""`CorrelationWavelet` and its function."""

from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_count, check_range
from torchdiff.core.image import Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_eager_backend
from torchdiff.core.solution import Solution
from torchdiff.layers.base import PairLayer, as_function
from torchdiff.layers.options import Learn
from torchdiff.measure.pair.halves import Pair
from torchdiff.measure.pair.run import maps_of, similarity
from torchdiff.schemes.wavelet.run import filtered


class CorrelationWavelet(PairLayer):
    """Denoise the mean of two images in the wavelet domain: ``layer(u1, u2)``.

    Each Haar detail of the mean is multiplied by ((r + 1) / 2)^power, where r is the local
    correlation of the two images' approximations one level finer. The transform is undecimated
    in 2-D and decimated in 3-D. It counts in voxels: only an infinite spacing has an effect.

    Args:
        levels: The number of scales; a small image gets as many as fit.
        power: Raise it to remove more noise, and more of the weak edges.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"power"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> u1, u2 = torch.randn(2, 1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(CorrelationWavelet()(u1, u2).std() < 0.65 * ((u1 + u2) / 2).std())
        True
    """

    _strength = "power"

    def __init__(
        self,
        *,
        levels: int = 3,
        power: Scalar = 1.0,
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = {"levels": levels, "power": power}
        super().__init__(options, {"power": Positive()}, learn, backend, spacing=spacing)

    def _check(self, options: dict[str, Any]) -> None:
        check_count("levels", options["levels"], least=1)
        check_range("power", options["power"])

    def footprint(self) -> Footprint:
        return Footprint(3 * 2**self.levels, 100, 2**self.levels)

    def _solve(self, image: Pair, record: bool) -> Solution | Tensor:
        result = filtered(image, self.backend, self.levels, self.power)
        if not record:
            return result
        maps = maps_of(image, *similarity(image, choose_eager_backend(self.backend, result)))
        once = torch.ones(len(result), dtype=torch.long, device=result.device)
        return Solution(result, once, {}, maps)


correlation_wavelet = as_function(CorrelationWavelet, "correlation_wavelet")
