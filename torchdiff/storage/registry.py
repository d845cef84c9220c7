"""The classes that a layer file may name: ours, and those that a user's code has registered."""

import functools
import importlib
import importlib.metadata
import warnings
from typing import Any, TypeVar

from torchdiff.layers.base import Layer

ENTRY_POINTS = "torchdiff.layers"

_Kind = TypeVar("_Kind", bound=type[Layer])
_registered: dict[str, type[Layer]] = {}


def register(kind: _Kind) -> _Kind:
    """A decorator for a `Layer` of your own, so that `save` and `load` know it by its name.

    The commands know it too if your package names the class as an entry point in the group
    ``torchdiff.layers``.
    """
    if not (isinstance(kind, type) and issubclass(kind, Layer)):
        raise TypeError(f"{kind!r} is no subclass of td.Layer: register one that is.")
    other = _ours(kind.__name__) or _registered.get(kind.__name__)
    if other is not None and getattr(other, "__module__", None) != kind.__module__:
        raise ValueError(f"another class is known as {kind.__name__}: rename this one.")
    _registered[kind.__name__] = kind
    return kind


def class_named(name: str) -> Any:
    """The built-in or registered class of this name, or None."""
    if not (_ours(name) or name in _registered):
        _register_installed()
    return _ours(name) or _registered.get(name)


def _ours(name: str) -> Any:
    package = importlib.import_module("torchdiff")
    return getattr(package, name) if name[:1].isupper() and name in package.__all__ else None


@functools.cache
def _register_installed() -> None:
    """Register the layers of all installed packages, so that a file cannot choose what runs."""
    for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
        try:
            register(entry.load())
        except Exception as error:  # one broken package must not shut out the others
            warnings.warn(f"the layer {entry.value} cannot be loaded: {error}", stacklevel=2)
