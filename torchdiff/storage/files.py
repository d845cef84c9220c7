"""Layers as versioned JSON. Loading runs no code from the file."""

import codecs
import dataclasses
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdiff.core.ranges import Rule
from torchdiff.io.atomic import PathLike, staged
from torchdiff.layers.base import Layer
from torchdiff.layers.state_dicts import MEANING
from torchdiff.measure.stopping import StopRule
from torchdiff.schemes.per_dimension import PerDimension
from torchdiff.storage.registry import class_named

FORMAT = 1

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def save(layer: nn.Module, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a layer, with all that it has learned, to a JSON file, whole or not at all.

    Args:
        layer: Any layer of this package or one that you `register`, unless it holds a function.
        path: The file.
        overwrite: Whether an existing file is replaced.
    """
    text = _pretty(to_record(layer))
    with staged(path, overwrite=overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def load(path: PathLike) -> Any:
    """Read a layer that `save` wrote, onto the CPU.

    Raises:
        ValueError: The file is damaged, or comes from a newer version.
    """
    return from_record(read_record(Path(path)), str(path))


def read_record(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such layer file; check the path.")
    data = path.read_bytes()
    try:
        # `json` reads the encoding from the bytes; some editors repeat the byte-order mark.
        return json.loads(data.removeprefix(codecs.BOM_UTF8), object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise _damaged(str(path), f"it is not valid JSON: {error}") from error


def to_record(layer: nn.Module) -> dict[str, Any]:
    if not isinstance(layer, Layer | PerDimension):
        raise TypeError(f"a {type(layer).__name__} is not a torchdiff layer: use torch.save.")
    return {"format": FORMAT, **_encode(layer)}


def from_record(record: Any, origin: str, **changes: Any) -> Any:
    """Build the layer. `changes` replace constructor arguments, such as `learn` and `backend`."""
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1 or "layer" not in record:
        raise _damaged(origin, "it has no format number or no layer")
    if version > FORMAT:
        raise ValueError(
            f"{origin} is in format {version}, and this version of torchdiff reads up to "
            f"{FORMAT}: upgrade torchdiff."
        )
    try:
        return _decode(record, changes)
    except KeyError as error:
        raise _damaged(origin, f"{error} is missing or unknown") from error
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise _damaged(origin, " ".join(str(error).split()).rstrip(".")) from error


def _damaged(origin: str, reason: str) -> ValueError:
    return ValueError(f"{origin} is not a usable layer file ({reason}): save the layer again.")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key occurs twice")
    return dict(pairs)


def _encode(value: Any) -> Any:
    if isinstance(value, PerDimension):
        parts = {name: _encode(part) for name, part in value.stored_options().items()}
        return {"layer": "PerDimension", "options": parts}
    if isinstance(value, Layer):
        if class_named(type(value).__name__) is not type(value):
            raise TypeError(
                f"a layer file cannot name this {type(value).__name__}: decorate the class with "
                "@td.register, under a name of its own, or save its state_dict instead."
            )
        options = value.stored_options()
        # A fixed tensor, or a layer within this one, is stored only once: among the options.
        state = {
            key: tensor
            for key, tensor in value.state_dict().items()
            if key.removeprefix("given_").partition(".")[0] not in (*options, MEANING)
        }
        return {
            "layer": type(value).__name__,
            "options": {name: _encode(option) for name, option in options.items()},
            "learn": [value.stored_name(name) for name in value.learn],
            "backend": value.backend,
            "state": {name: _encode(tensor) for name, tensor in state.items()},
        }
    if isinstance(value, Rule | StopRule):
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"rule": type(value).__name__, **fields}
    if isinstance(value, Tensor):
        if not value.isfinite().all():
            raise ValueError("the layer holds NaN or infinity: train it with a lower rate.")
        dtype = "float64" if value.dtype == torch.float64 else "float32"
        # The shortest decimals that read back as the same numbers.
        numbers = value.detach().to("cpu", _DTYPES[dtype]).numpy().ravel().astype(str)
        return {"dtype": dtype, "shape": list(value.shape), "values": list(map(float, numbers))}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{value!r} cannot be stored as JSON: save the layer's state_dict instead.")


def _decode(value: Any, changes: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, changes) for item in value]
    if not isinstance(value, dict):
        return value
    if "rule" in value:
        fields = {name: _decode(item, changes) for name, item in value.items() if name != "rule"}
        return _known(value["rule"], Rule | StopRule)(**fields)
    if "layer" not in value:
        tensor = torch.tensor(value["values"], dtype=_DTYPES[value["dtype"]])
        if not tensor.isfinite().all():
            raise ValueError("it holds NaN or infinity")
        return tensor.reshape(value["shape"])
    options = {name: _decode(option, changes) for name, option in value["options"].items()}
    if value["layer"] == "PerDimension":
        return PerDimension(**options)
    setup = {"learn": value["learn"], "backend": value["backend"]} | changes
    layer = _known(value["layer"], Layer)(**options | setup)
    state = {name: _decode(tensor, changes) for name, tensor in value["state"].items()}
    built = layer.state_dict()
    given = {name: built[name] for name in built if name.startswith(("given_", MEANING))}
    layer.load_state_dict(given | state, assign=True, strict="learn" not in changes)
    return layer


def _known(name: str, kind: Any) -> Any:
    found = class_named(name)
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise TypeError(
            f"{name!r} is not part of this version of torchdiff, and no installed package has it: "
            "upgrade torchdiff, or install the package that it comes from"
        )
    return found


def _pretty(value: Any, indent: str = "") -> str:
    """JSON with one key to a line and each list on one line."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value).replace("Infinity", "1e999")  # a spacing may be infinite
    inner = indent + "  "
    lines = [f"{inner}{json.dumps(key)}: {_pretty(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
