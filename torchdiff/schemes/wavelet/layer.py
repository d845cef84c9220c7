"""`CorrelationWavelet` and its function."""

import torch
from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.core.checks import Scalar, check_count, check_range
from torchdiff.core.image import Spacing
from torchdiff.core.interface import Footprint, Traits
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_eager_backend, formerly_in
from torchdiff.measure.pair.halves import admit_pair
from torchdiff.measure.pair.run import maps_of, similarity
from torchdiff.schemes.wavelet.run import filtered


@door
def correlation_wavelet(
    u1: Tensor,
    u2: Tensor,
    *,
    levels: int = 3,
    power: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`CorrelationWavelet` as a function."""
    check_count("levels", levels, least=1)
    check_range("power", power)
    return filtered(admit_pair(u1, u2, spacing, mask), backend, levels, power)


@formerly_in("torchdiff.schemes.wavelet")
class CorrelationWavelet(Layer):
    """Denoise the mean of two images in the wavelet domain: ``layer(u1, u2)``.

    Each Haar detail of the mean is multiplied by ((r + 1) / 2)^power, where r is the local
    correlation of the two images' approximations one level finer. The transform is undecimated
    in 2-D and decimated in 3-D. It counts in voxels: only an infinite spacing has an effect.

    Args:
        levels: The number of scales; a small image gets as many as fit.
        power: Raise it to remove more noise, and more of the weak edges.
        spacing: For calls that give none.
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
        check_count("levels", levels, least=1)
        check_range("power", power)
        super().__init__(
            {"levels": levels, "power": power},
            {"power": Positive()},
            learn,
            backend,
            usual(spacing),
        )

    @property
    def traits(self) -> Traits:
        return Traits(takes_pair=True)

    def footprint(self) -> Footprint:
        block = 2 ** self._options["levels"]
        return Footprint(3 * block, 100, block)

    @door
    def forward(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Tensor:
        """The filtered mean of the two."""
        return filtered(admit_pair(u1, u2, spacing, mask), self.backend, **self._values())

    @door
    def solve(
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Solution:
        """As a call, with the ``correlation`` and ``variance`` of `CorrelationDiffusion`."""
        pair = admit_pair(u1, u2, spacing, mask)
        image = filtered(pair, self.backend, **self._values())
        maps = maps_of(pair, *similarity(pair, choose_eager_backend(self.backend, image)))
        once = torch.ones(len(image), dtype=torch.long, device=image.device)
        return Solution(image, once, {}, maps)
