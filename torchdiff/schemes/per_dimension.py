"""A preset's two fits, for slices and for volumes, behind one layer."""

from typing import Any

from torch import Tensor, nn

from torchdiff.core.image import admit
from torchdiff.core.layer import Solution


class PerDimension(nn.Module):
    """Uses `volumes` where intensity can move along three axes, and `slices` otherwise."""

    _follows_noise = True

    def __init__(self, *, slices: Any, volumes: Any) -> None:
        super().__init__()
        self.slices, self.volumes = slices, volumes

    @property
    def _noise(self) -> str:
        return self.volumes._noise

    def _choose(self, x: Tensor, spacing: Any) -> Any:
        return self.volumes if len(admit(x, spacing).axes) == 3 else self.slices

    def forward(self, x: Tensor, **call: Any) -> Tensor:
        return self._choose(x, call.get("spacing"))(x, **call)

    def solve(self, x: Tensor, **call: Any) -> Solution:
        return self._choose(x, call.get("spacing")).solve(x, **call)
