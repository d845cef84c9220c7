"""Maps between a learned value and a raw parameter that an optimiser may move anywhere."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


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
    """The logarithm is learned, so a step means the same at every intensity scale."""

    def raw(self, natural: Tensor) -> Tensor:
        return natural.log()

    def natural(self, raw: Tensor) -> Tensor:
        return raw.clamp(-40, 40).exp()


class NonNegative:
    """Mirrored at 0. Unlike a softplus, it can start there; unlike `abs`, it can leave."""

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
        most = torch.tensor(self.most, dtype=raw.dtype).to(raw.device).reshape(raw.shape)
        return (_fold(raw, most) + 1e-18).sqrt()


class Fraction(NamedTuple):
    """Mirrored at 0 and at `most`, so it can start at either end, as a logistic map cannot."""

    most: float = 1.0

    def raw(self, natural: Tensor) -> Tensor:
        return natural

    def natural(self, raw: Tensor) -> Tensor:
        return _fold(raw, self.most)


def _fold(raw: Tensor, most: Tensor | float) -> Tensor:
    folded = raw.remainder(2 * most)
    return torch.where(folded > most, 2 * most - folded, folded)
