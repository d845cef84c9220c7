"""Parametrisations that map an unconstrained raw parameter to a value in a valid range."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdiff.core.runtime import constant


@dataclasses.dataclass(frozen=True)
class Rule:
    """A rule that derives a threshold from the image. A layer learns its `factor`."""

    factor: Any


class Range(Protocol):
    def raw(self, natural: Tensor) -> Tensor: ...

    def natural(self, raw: Tensor) -> Tensor: ...


class Free:
    """The range of all real numbers: the value itself is learned."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return raw


class Positive:
    """The range above 0. The logarithm is learned, so training does not depend on the scale."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural.log()

    def natural(self, raw: Tensor) -> Tensor:
        return raw.clamp(-40, 40).exp()


class NonNegative:
    """The range from 0 up. The value is |raw|, with a slope of 1 at 0, so it can start at 0."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return torch.where(raw < 0, -raw, raw).clamp_max(1e12)


class Width(NamedTuple):
    """A blur's standard deviation. Its variance is learned, reflected at 0 and at `most`.

    The width itself would have no gradient at 0, where the blur depends on its square.
    """

    most: tuple[float, ...]

    def raw(self, natural: Tensor) -> Tensor:
        return natural * natural

    def natural(self, raw: Tensor) -> Tensor:
        most = constant(self.most, raw).reshape(raw.shape)
        return (_fold(raw, most) + 1e-18).sqrt()


class Fraction(NamedTuple):
    """The range from 0 to `most`. The raw value is reflected at both ends, and may start there."""

    most: float = 1.0

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return _fold(raw, self.most)


def _fold(raw: Tensor, most: Tensor | float) -> Tensor:
    folded = raw.remainder(2 * most)
    return torch.where(folded > most, 2 * most - folded, folded)
