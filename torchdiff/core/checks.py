"""Checks of options. Each message gives the value, the limit and the remedy."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.runtime import concrete
from torchdiff.messages import Argument, ArgumentError

Scalar = float | Tensor
Schedule = Scalar | Sequence[Scalar]


def check_range(
    name: str, value: Any, *, zero: bool = False, most: float = math.inf, schedule: bool = False
) -> None:
    """Require finite values above 0 (from 0, with `zero`) and up to `most`.

    Tensors that only a host sync could read are trusted.
    """
    if schedule and isinstance(value, list | tuple) and value:
        for item in value:
            check_range(name, item, zero=zero, most=most)
        return
    if isinstance(value, Tensor):
        if not concrete(value) or value.numel() == 0:
            return
        extremes = [float(extreme) for extreme in torch.aminmax(value.detach())]
    elif isinstance(value, int | float | numbers.Real) and not isinstance(value, bool):
        extremes = [float(value)]
    else:
        raise TypeError(f"{name}={value!r} is not a number: give a number or a tensor.")
    for extreme in extremes:
        if not ((extreme >= 0 if zero else extreme > 0) and extreme <= most and extreme < math.inf):
            wanted = "of 0 or more" if zero else "above 0"
            limit = f" and at most {most:g}" if most < math.inf else ""
            raise ArgumentError(
                "{} is out of range: use a finite value {}{}.",
                Argument(name, extreme),
                wanted,
                limit,
            )


def check_count(name: str, value: Any, *, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral) or value < least:
        raise ArgumentError(
            "{} is not valid: use a whole number of {} or more.", Argument(name, value), least
        )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(
            "{} is unknown: choose from {}.", Argument(name, value), ", ".join(choices)
        )


def per_iteration(name: str, value: Any, count: int, hold: bool = False) -> list[Any]:
    """One value per iteration, from a scalar, a sequence or a 1-D tensor.

    With `hold` the sequence may have any length, and its last value repeats.
    """
    if isinstance(value, float):
        return [value] * count
    if isinstance(value, Tensor) and value.ndim > 1:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}: give one value, or one per iteration."
        )
    if not isinstance(value, list | tuple) and not (isinstance(value, Tensor) and value.ndim):
        return [value] * count
    if len(value) not in (1, count) and not hold:
        raise ArgumentError(
            "{} has {} values for {} iterations: give one value, or set {}.",
            name,
            len(value),
            count,
            Argument("iterations", len(value)),
        )
    values = value.unbind() if isinstance(value, Tensor) else value
    return [*values[:count], *[values[-1]] * (count - len(values))]
