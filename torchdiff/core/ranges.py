"""Maps between a learned value and a raw parameter that an optimiser may move anywhere."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdiff.core.runtime import constant


@dataclasses.dataclass(frozen=True)
class Rule:
    """A recipe for a threshold. Its `factor` is what a layer learns in the threshold's place."""

    factor: Any


class Range(Protocol):
    def raw(self, natural: Tensor) -> Tensor: ...

    def natural(self, raw: Tensor) -> Tensor: ...


class Free:
    """Any value will do."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return raw


class Positive:
    """Above 0. The logarithm is learned, so a step means the same at every intensity scale."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural.log()

    def natural(self, raw: Tensor) -> Tensor:
        return raw.clamp(-40, 40).exp()


class NonNegative:
    """0 or more. Mirrored at 0, it can start there, unlike a softplus, and leave, unlike `abs`."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return torch.where(raw < 0, -raw, raw).clamp_max(1e12)


class Width(NamedTuple):
    """A blur's standard deviation. Its variance is learned, mirrored at 0 and at `most`.

    The width itself would have no gradient at 0, where the blur depends on its square.
    """

    most: tuple[float, ...]

    def raw(self, natural: Tensor) -> Tensor:
        return natural * natural

    def natural(self, raw: Tensor) -> Tensor:
        most = constant(self.most, raw).reshape(raw.shape)
        return (_fold(raw, most) + 1e-18).sqrt()


class Fraction(NamedTuple):
    """From 0 to `most`. It is mirrored at both, so unlike a logistic map it can start there."""

    most: float = 1.0

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return _fold(raw, self.most)


def _fold(raw: Tensor, most: Tensor | float) -> Tensor:
    folded = raw.remainder(2 * most)
    return torch.where(folded > most, 2 * most - folded, folded)
