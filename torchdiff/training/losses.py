"""A loss as plain data, for a checkpoint. Only torch's and MONAI's own losses are built from it."""

import enum
import importlib
from typing import Any

from torch import Tensor, nn

_TRUSTED = ("torch.nn.modules.loss", "monai.losses")
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def to_record(loss: object) -> dict[str, Any]:
    """A loss as plain data. For a loss that is not torch's or MONAI's, only its name."""
    try:
        return _encoded(loss)
    except TypeError:
        return {"name": getattr(loss, "__name__", type(loss).__name__)}


def _encoded(loss: object) -> dict[str, Any]:
    kind = type(loss)
    if (
        not isinstance(loss, nn.Module)
        or not _is_trusted(kind.__module__)
        or list(loss.parameters())
    ):
        raise TypeError
    own = {
        name: _plain(value) for name, value in vars(loss).items() if name not in _OF_EVERY_MODULE
    }
    return {
        "name": kind.__name__,
        "module": kind.__module__,
        "values": own,
        "buffers": dict(vars(loss)["_buffers"]),
        "children": {name: _encoded(child) for name, child in loss.named_children()},
    }


def _plain(value: object) -> object:
    if isinstance(value, enum.Enum):
        return _plain(value.value)
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if value is None or isinstance(value, bool | int | float | str | Tensor):
        return value
    raise TypeError


def _is_trusted(module: str) -> bool:
    return any(module == name or module.startswith(f"{name}.") for name in _TRUSTED)


def from_record(record: dict[str, Any]) -> nn.Module:
    module = str(record.get("module"))
    kind = (
        getattr(importlib.import_module(module), record["name"], None)
        if _is_trusted(module)
        else None
    )
    if not (
        isinstance(kind, type) and issubclass(kind, nn.Module) and _is_trusted(kind.__module__)
    ):
        raise ValueError(
            f"the checkpoint was trained with the loss {record['name']}, which it cannot hold: "
            "give that again as loss=."
        )
    loss = object.__new__(kind)
    nn.Module.__init__(loss)
    vars(loss).update({k: v for k, v in record["values"].items() if k not in _OF_EVERY_MODULE})
    for name, buffer in record["buffers"].items():
        loss.register_buffer(name, buffer)
    for name, child in record["children"].items():
        loss.add_module(name, from_record(child))
    return loss
