"""Rules that set the threshold from the image."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood
from torchdiff.core.checks import Scalar, Schedule, check_range
from torchdiff.core.image import Image, keep, per_channel
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import concrete
from torchdiff.core.stencil import difference
from torchdiff.measure.noise.conditioning import threshold_map
from torchdiff.measure.noise.estimates import Sigma, as_level, known_noise
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.measure.quantile import positive_quantile

LEAST_CHANNELS = 4  # with fewer, a low factor is more likely meant than a mistake


@dataclasses.dataclass(frozen=True)
class NoiseScaled(Rule):
    """A threshold of `factor` times the input's noise, estimated or given as ``sigma=``.

    Args:
        factor: One number, or one per iteration. Gerig advises 1.5 to 2.
    """

    factor: Schedule = 2.0

    def __post_init__(self) -> None:
        check_range("factor", self.factor, schedule=True)


@dataclasses.dataclass(frozen=True, init=False)
class GradientQuantile(Rule):
    """A threshold at a quantile of the non-zero gradients, taken anew at each iteration.

    Args:
        q: The fraction of the differences between face neighbours that lie below the threshold.
        factor: Multiplies the quantile. One number, or one per iteration.
    """

    q: float
    factor: Schedule = dataclasses.field(default=1.0, kw_only=True)

    def __init__(self, q: float = 0.9, *, factor: Schedule = 1.0) -> None:
        check_range("q", q, most=1)
        check_range("factor", factor, schedule=True)
        object.__setattr__(self, "q", q)
        object.__setattr__(self, "factor", factor)


def face_gradients(
    u: Tensor, tissue: Tensor | None, lengths: tuple[float, ...], backend: str
) -> list[Tensor]:
    """Along each axis, the size of the slopes between neighbours; above 0 only within tissue."""
    if backend == "fused" and concrete(u) and len(u):
        from torchdiff.measure.thresholds_cpu import slopes

        return slopes(u, tissue, lengths)
    faces = [(difference(arc.offset), arc.length) for arc in neighbourhood(lengths, 1)]
    return [keep(s.covered(tissue), s.gather(u.detach(), "shift").abs() / h) for s, h in faces]


def gradient_quantile(sizes: Sequence[Tensor], q: float) -> Tensor:
    """The quantile of the gradient sizes above 0, per channel."""
    return per_channel("kappa", positive_quantile([size.flatten(2) for size in sizes], q), sizes[0])


def check_kappa(kappa: Any) -> None:
    """Raise if a threshold is not positive. A tensor, such as a prediction, may hold zeros."""
    for each in kappa if isinstance(kappa, list | tuple) and kappa else [kappa]:
        if not isinstance(kappa, Rule):
            check_range("kappa", each, zero=isinstance(each, Tensor))


class Thresholds:
    """Any form of `kappa`, as a scalar factor per iteration times a scale that may be a tensor."""

    def __init__(
        self,
        kappa: Any,
        image: Image,
        sigma: Sigma | None,
        spread: Callable[..., list[Any]],
        backend: str,
        coefficients: Tensor | None = None,
    ) -> None:
        if sigma is not None and not isinstance(kappa, NoiseScaled):
            raise ValueError(
                "sigma has no effect unless the threshold follows the noise: "
                "use kappa=NoiseScaled(factor), or leave sigma unset."
            )
        u, given = image.values, kappa.factor if isinstance(kappa, Rule) else kappa
        self._unit: Scalar = 1.0
        self._follows_noise = isinstance(kappa, NoiseScaled)
        if isinstance(kappa, NoiseScaled):
            noise = known_noise(image, sigma, "white" if coefficients is None else "local", backend)
            if coefficients is not None and isinstance(noise, NoiseProfile):
                noise = threshold_map(noise, coefficients)
            self._unit = as_level(noise, u)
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
        self._quantile = kappa.q if isinstance(kappa, GradientQuantile) else None
        self._tissue = image.tissue() if self._quantile is not None and image.axes else None
        self._lengths, self._backend = image.lengths, backend
        self.fixed = not self._maps and self._tissue is None
        """Whether `scale` is the same at every iteration."""

    def warn_if_idle(self, channels: int) -> None:
        """Warn if the summed noise of coupled channels will count as edges, and stop the filter."""
        unit = self._unit
        if channels < 2 or not self._follows_noise or not concrete(unit, *self.factors):
            return
        noisy = torch.as_tensor(unit).flatten(2).amax(2) > 0
        if (noisy.any(1) & ~noisy.all(1)).any():
            cause = "one of them has no noise, so each of its slopes is an edge in all"
        elif not self._maps and LEAST_CHANNELS <= channels >= max(self.factors, default=0) ** 2:
            cause = f"their noise adds up to {math.sqrt(channels):.2g} sigmas"
        else:
            return
        warnings.warn(
            f"little will be filtered in these {channels} coupled channels, since {cause}: use "
            "coupled=False, or give kappa in intensities or with a larger factor.",
            stacklevel=2,
        )

    def scale(self, index: int, u: Tensor) -> Scalar:
        unit = self._unit * self._maps[index] if self._maps else self._unit
        if self._quantile is None or self._tissue is None:
            return unit
        return unit * gradient_quantile(
            face_gradients(u, self._tissue, self._lengths, self._backend), self._quantile
        )
