"""Modules that have moved since a release, whose old names stand in users' pickles."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchdiff.core.multigrid": "torchdiff.solvers.multigrid.equations",
    "torchdiff.measure.cells": "torchdiff.measure.noise.cells",
    "torchdiff.measure.profile": "torchdiff.measure.noise.profile",
    "torchdiff.schemes.storage": "torchdiff.storage",
}


class _Forwarder:
    """Imports an old name as a module with all the attributes of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own, empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name, value in vars(importlib.import_module(MOVED[module.__name__])).items():
            vars(module).setdefault(name, value)


def install() -> None:
    sys.meta_path.append(_Forwarder())
