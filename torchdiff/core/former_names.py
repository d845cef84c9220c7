"""Keeps the former names of modules, classes and arguments working, for programs and pickles."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar, cast

_Class = TypeVar("_Class", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])

FormerNames = Mapping[str, str]
"""Maps the former name of an argument or attribute to its present name."""

_MODULES = {
    # As in release a8e2b4a.
    "torchdiff.core.multigrid": "torchdiff.solvers.multigrid.equations",
    "torchdiff.measure.cells": "torchdiff.measure.noise.cells",
    "torchdiff.measure.profile": "torchdiff.measure.noise.profile",
    "torchdiff.schemes.storage": "torchdiff.storage.files",
    # As in release fecc928.
    "torchdiff.calls": "torchdiff.layers",
    "torchdiff.calls.door": "torchdiff.layers.call",
    "torchdiff.calls.scan_noise": "torchdiff.layers.scan_noise",
    "torchdiff.core.layer": "torchdiff.layers.base",
}
_CLASSES = {
    # As in release a8e2b4a.
    "AdaptiveDiffusion": "schemes.adaptive.AdaptiveDiffusion",
    "CorrelationDiffusion": "schemes.correlation.CorrelationDiffusion",
    "CorrelationWavelet": "schemes.wavelet.CorrelationWavelet",
    "FilterBankDiffusion": "schemes.filter_bank.FilterBankDiffusion",
    "ImplicitDiffusion": "schemes.implicit.ImplicitDiffusion",
    "OperationalDiffusion": "schemes.operational.OperationalDiffusion",
    "PeronaMalik": "schemes.perona_malik.PeronaMalik",
    "ReverseDiffusion": "schemes.reverse.ReverseDiffusion",
    "Odds": "schemes.perona_malik._Odds",
    "Plan": "core.multigrid.Plan",
    "Grid": "measure.cells.Grid",
    "Cells": "measure.profile.Cells",
    "NoiseProfile": "measure.profile.NoiseProfile",
    "Diffuse": "transforms.Diffuse",
    "DiffuseDict": "transforms.DiffuseDict",
    "DiffuseSubject": "transforms.DiffuseSubject",
}


def renamed(values: Mapping[str, Any], names: FormerNames) -> dict[str, Any]:
    """A copy of `values` with present names as keys. Raises if a value is given under both."""
    for former, present in names.items():
        if former in values and present in values:
            raise TypeError(f"{former} is the former name of {present}: give only one of them.")
    return {names.get(name, name): value for name, value in values.items()}


def accepts_former_names(names: FormerNames) -> Callable[[_Function], _Function]:
    """A decorator that lets a function take its keyword arguments by their former names too."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            return function(*args, **renamed(keywords, names))

        return cast(_Function, call)

    return decorate


def with_former_fields(names: FormerNames) -> Callable[[_Class], _Class]:
    """A decorator that lets a frozen dataclass be built, read and unpickled with former names."""

    def decorate(kind: Any) -> Any:
        initialise = kind.__init__

        @functools.wraps(initialise)
        def build(self: Any, *args: Any, **keywords: Any) -> None:
            # A former name wins, since `dataclasses.replace` adds the old value of each field.
            changes = {new: keywords.pop(old) for old, new in names.items() if old in keywords}
            initialise(self, *args, **keywords | changes)

        def unpickle(self: Any, state: Mapping[str, Any]) -> None:
            vars(self).update(renamed(state, names))

        kind.__init__, kind.__setstate__ = build, unpickle
        for former, present in names.items():
            setattr(kind, former, _alias(present))
        return kind

    return decorate


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), doc=f"The former name of `{name}`.")


def with_former_name(kind: _Class) -> _Class:
    """Register a class's former import path with `torch.load`, whose safe mode compares paths."""
    import torch

    if kind.__name__ in _CLASSES and kind.__module__.startswith("torchdiff."):
        torch.serialization.add_safe_globals([(kind, f"torchdiff.{_CLASSES[kind.__name__]}")])
    return kind


class _Forwarder:
    """Imports an old name as a module with all the attributes of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own, empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name, value in vars(importlib.import_module(_MODULES[module.__name__])).items():
            vars(module).setdefault(name, value)


def forward_old_modules() -> None:
    sys.meta_path.append(_Forwarder())
