"""Modules and classes that have moved since a release. Pickles and users' imports name them."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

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


def with_former_name(kind: _Class) -> _Class:
    """`torch.load` compares names, so it would refuse the old one of a class that is allowed."""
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
