"""A preset's two fits, for slices and for volumes, behind one layer."""

from typing import Any

from torch import Tensor

from torchdiff.core.image import Spacing, checked_image
from torchdiff.core.interface import CallDefaults, Filter, Traits
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer
from torchdiff.layers.call import checked_call


class PerDimension(Filter):
    """Uses `volumes` where intensity can move along three axes, and `slices` otherwise."""

    def __init__(self, *, slices: Layer, volumes: Layer) -> None:
        super().__init__()
        self.slices, self.volumes = slices, volumes

    @property
    def traits(self) -> Traits:
        return self.volumes.traits

    @property
    def call_defaults(self) -> CallDefaults:
        return self.volumes.call_defaults

    def for_image(self, x: Tensor, spacing: Spacing) -> Layer:
        return self.volumes if len(checked_image(x, spacing).axes) == 3 else self.slices

    @checked_call
    def forward(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Tensor:
        return self.for_image(x, spacing)(x, spacing=spacing, **call)

    @checked_call
    def solve(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Solution:
        return self.for_image(x, spacing).solve(x, spacing=spacing, **call)
