"""An option's value, be it a number, a list, a tensor or a rule: converting and showing it."""

import dataclasses
import numbers
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.ranges import Rule


def describe(value: Any) -> str:
    """An option's value as it would be typed, with numbers to four digits."""
    if isinstance(value, Tensor):
        if value.ndim > 1 or value.numel() > 16 or value.is_meta:
            return f"<tensor {tuple(value.shape)}>"
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if dataclasses.is_dataclass(value):
        shown = [field for field in dataclasses.fields(value) if field.repr]
        fields = sorted(shown, key=lambda field: field.kw_only is True)
        inside = [f"{field.name}={describe(getattr(value, field.name))}" for field in fields]
        return f"{type(value).__name__}({', '.join(inside)})"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def normalised(value: Any) -> Any:
    """`value` with lists turned into tuples, and NumPy's numbers into Python's."""
    if isinstance(value, list | tuple):
        return tuple([normalised(item) for item in value])
    if isinstance(value, numbers.Real) and not isinstance(value, bool | int):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def as_tensor(value: Any) -> Tensor:
    value = value.factor if isinstance(value, Rule) else value
    if isinstance(value, list | tuple):
        return torch.stack([as_tensor(item) for item in value])
    if isinstance(value, Tensor):
        return value.detach().clone()
    return torch.tensor(1.0 if value is None else value, dtype=torch.float64)


def tensors_in(value: Any) -> list[Tensor]:
    """The value itself if it is a tensor, or those that a rule, a list or a dictionary holds."""
    if isinstance(value, Rule):
        return tensors_in(value.factor)
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return [tensor for item in items for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def detached(value: Any) -> Any:
    if isinstance(value, Rule):
        return dataclasses.replace(value, factor=detached(value.factor))
    if isinstance(value, Tensor):
        return value.item() if value.ndim == 0 else value.detach().clone()
    return value


def times(value: Any, factor: float) -> Any:
    if isinstance(value, Rule):
        return dataclasses.replace(value, factor=times(value.factor, factor))
    if isinstance(value, list | tuple):
        return [times(item, factor) for item in value]
    return value * factor
