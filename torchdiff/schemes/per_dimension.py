"""A preset's two fits, for slices and for volumes, behind one layer."""

from typing import Any

from torch import Tensor

from torchdiff.calls.door import door
from torchdiff.core.image import Spacing, admit
from torchdiff.core.interface import Filter, Traits, Usual
from torchdiff.core.layer import Layer, Solution


class PerDimension(Filter):
    """Uses `volumes` where intensity can move along three axes, and `slices` otherwise."""

    def __init__(self, *, slices: Layer, volumes: Layer) -> None:
        super().__init__()
        self.slices, self.volumes = slices, volumes

    @property
    def traits(self) -> Traits:
        return self.volumes.traits

    @property
    def usual(self) -> Usual:
        return self.volumes.usual

    def for_image(self, x: Tensor, spacing: Spacing) -> Layer:
        return self.volumes if len(admit(x, spacing).axes) == 3 else self.slices

    @door
    def forward(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Tensor:
        return self.for_image(x, spacing)(x, spacing=spacing, **call)

    @door
    def solve(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Solution:
        return self.for_image(x, spacing).solve(x, spacing=spacing, **call)
