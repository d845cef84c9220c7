"""Layers with a threshold `kappa`, which is a number, a map or a rule."""

import warnings
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Schedule, check_range
from torchdiff.core.hints import per_sample_advice
from torchdiff.core.image import Image
from torchdiff.core.interface import Traits
from torchdiff.core.ranges import Rule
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
        if "kappa" in self.learn and not isinstance(options["kappa"], Rule):
            check_range("kappa", options["kappa"], schedule=True)  # its logarithm is learned
        for name in ("sigma", "noise"):
            if options[name] is not None and not isinstance(options["kappa"], NoiseScaled):
                raise ValueError(
                    f"{name} has no effect unless the threshold follows the noise: "
                    f"use kappa=NoiseScaled(factor), or leave {name} unset."
                )

    def _with_kappa(self, kappa: Schedule | None, image: Image) -> Any:
        """The scheme's `_Options`, with the threshold of the call if that gives one."""
        if kappa is None:
            return self._own()
        if not isinstance(kappa, Rule):
            check_range("kappa", kappa, zero=True, schedule=True)
        if isinstance(kappa, Tensor) and (hint := per_sample_advice("kappa", kappa, image.values)):
            warnings.warn(f"kappa is read as one value per iteration: {hint}.", stacklevel=2)
        return self._own()._replace(kappa=kappa)

    def _needs_whole_image(self) -> bool:
        return isinstance(self._options["kappa"], GradientQuantile | Tensor)
