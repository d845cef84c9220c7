"""Rules that set the threshold from the image."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule, check_range
from torchdiff.core.image import Image, per_channel
from torchdiff.core.layer import Rule
from torchdiff.measure.noise import noise_level


@dataclasses.dataclass(frozen=True)
class NoiseScaled(Rule):
    """A threshold of `factor` times the input's noise, estimated or given as ``sigma=``.

    Args:
        factor: One number, or one per iteration. Gerig advises 1.5 to 2.
    """

    factor: Schedule = 2.0

    def __post_init__(self) -> None:
        check_range("factor", self.factor, schedule=True)


def check_kappa(kappa: Any) -> None:
    if not isinstance(kappa, Rule):
        check_range("kappa", kappa, schedule=True)


class Thresholds:
    """Any form of `kappa`, as a scalar factor per iteration times a scale that may be a tensor."""

    def __init__(
        self, kappa: Any, image: Image, sigma: Scalar | None, spread: Callable[..., list[Any]]
    ) -> None:
        if sigma is not None and not isinstance(kappa, NoiseScaled):
            raise ValueError(
                "sigma has no effect unless the threshold follows the noise: "
                "use kappa=NoiseScaled(factor), or leave sigma unset."
            )
        u, given = image.values, kappa.factor if isinstance(kappa, Rule) else kappa
        self._unit: Scalar = noise_level(image, sigma) if isinstance(kappa, NoiseScaled) else 1.0
        if isinstance(given, Tensor) and given.ndim > 1:
            if given.ndim <= u.ndim:
                self._unit, given = self._unit * per_channel("kappa", given, u), 1.0
            elif given.ndim == u.ndim + 1:  # a stack of them, as a learned list becomes
                given = list(given)
        self.factors = spread("kappa", given)
        self._maps: list[Tensor] = []
        if any(isinstance(factor, Tensor) and factor.ndim for factor in self.factors):
            self._maps = [per_channel("kappa", factor, u) for factor in self.factors]
            self.factors = [1.0] * len(self._maps)
        self.fixed = not self._maps
        """Whether `scale` is the same at every iteration."""

    def scale(self, index: int, u: Tensor) -> Scalar:
        return self._unit * self._maps[index] if self._maps else self._unit
