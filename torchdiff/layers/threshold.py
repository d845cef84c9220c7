"""Layers with a threshold `kappa`, which is a number, a map or a rule."""

from typing import Any

from torch import Tensor

from torchdiff.core.interface import Traits
from torchdiff.layers.base import Layer
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled


class ThresholdLayer(Layer):
    _strength = "kappa"

    @property
    def traits(self) -> Traits:
        return self._threshold_traits()

    def _threshold_traits(self) -> Traits:
        kappa = self._options["kappa"]
        return Traits(
            follows_noise=isinstance(kappa, NoiseScaled),
            noise=self._value("noise") or "white",
            reads_gradients=isinstance(kappa, GradientQuantile),
        )

    def _check(self, options: dict[str, Any]) -> None:
        super()._check(options)
        for name in ("sigma", "noise"):
            if options[name] is not None and not isinstance(options["kappa"], NoiseScaled):
                raise ValueError(
                    f"{name} has no effect unless the threshold follows the noise: "
                    f"use kappa=NoiseScaled(factor), or leave {name} unset."
                )

    def _needs_whole_image(self) -> bool:
        return isinstance(self._options["kappa"], GradientQuantile | Tensor)
