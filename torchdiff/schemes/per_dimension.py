"""A preset's two layers, for slices and for volumes, in one module."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.image import Spacing, checked_image, working_spacing
from torchdiff.core.interface import CallDefaults, Filter, Traits
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer
from torchdiff.layers.call import checked_call
from torchdiff.measure.outliers import OutlierLimits, without_extremes

_RULES = "rules"
"""The buffer that carries the two rules in a state dict, in millionths. Whole numbers survive half
precision and the averaging of weights."""
_MILLION = 10**6


class PerDimension(Filter):
    """Uses `volumes` where intensity can move along three axes, and `slices` otherwise.

    Args:
        slices: The layer for two axes or one.
        volumes: The layer for three axes.
        thick_ratio: Slices that are at least this many times as thick as their pixels are wide are
            filtered one by one.
        outlier_limits: The values of `OutlierLimits`. Voxels beyond them take no part.
    """

    thick_ratio: float | None = None
    outlier_limits: OutlierLimits | None = None

    def __init__(
        self,
        *,
        slices: Layer,
        volumes: Layer,
        thick_ratio: float | None = None,
        outlier_limits: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.slices, self.volumes = slices, volumes
        if (thick_ratio is None) != (outlier_limits is None):
            raise ValueError(
                "thick_ratio and outlier_limits belong together: give both or neither."
            )
        self._set_rules([] if thick_ratio is None else [thick_ratio, *(outlier_limits or ())])

    def _is_option(self, name: str) -> bool:
        volumes = self.__dict__.get("_modules", {}).get("volumes")
        return isinstance(volumes, Layer) and volumes.has_option(name)

    def __getattr__(self, name: str) -> Any:
        """Read an option from the layer for volumes."""
        return getattr(self.volumes, name) if self._is_option(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """An option is set on both layers, or on neither if one of them refuses it."""
        if not self._is_option(name):
            super().__setattr__(name, value)
            return
        setattr(copy.deepcopy(self.volumes), name, value)
        setattr(self.slices, name, value)
        setattr(self.volumes, name, value)

    def _set_rules(self, values: list[float]) -> None:
        self._buffers.pop(_RULES, None)
        self.thick_ratio = self.outlier_limits = None
        if values:
            check_range("each rule", values, schedule=True)
            self.thick_ratio, self.outlier_limits = values[0], OutlierLimits(*values[1:])
            held = next(iter(self.state_dict().values()), torch.empty(0))
            millionths = [round(value * _MILLION) for value in values]
            self.register_buffer(_RULES, torch.tensor(millionths, device=held.device))

    def stored_options(self) -> dict[str, Any]:
        """The constructor arguments that rebuild the module."""
        names = ("thick_ratio", "outlier_limits", "slices", "volumes")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the rules from the state dict, so that the module acts as it did when it was
        saved."""
        stored = state.get(prefix + _RULES)
        if stored is not None and not stored.is_meta:
            self._set_rules([round(value) / _MILLION for value in stored.tolist()])
        elif stored is None and any(key.startswith(f"{prefix}volumes.") for key in state):
            self._set_rules([])
        if _RULES in self._buffers:
            state.setdefault(prefix + _RULES, self.get_buffer(_RULES))
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def traits(self) -> Traits:
        return self.volumes.traits

    @property
    def call_defaults(self) -> CallDefaults:
        return self.volumes.call_defaults

    def screened(
        self, x: Tensor, spacing: Spacing, mask: Tensor | None
    ) -> tuple[Spacing, Tensor | None]:
        if self.thick_ratio is None or self.outlier_limits is None:
            return spacing, mask
        image = checked_image(x, spacing, mask)
        steps = working_spacing(image.lengths, x.shape[2:], None, self.thick_ratio)
        usable = without_extremes(image.values, image.mask, self.outlier_limits)
        return spacing if steps == image.lengths else steps, usable

    def for_image(self, x: Tensor, spacing: Spacing) -> Layer:
        return self.volumes if len(checked_image(x, spacing).axes) == 3 else self.slices

    @checked_call
    def forward(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Tensor:
        return self.for_image(x, spacing)(x, spacing=spacing, **call)

    @checked_call
    def solve(self, x: Tensor, *, spacing: Spacing = None, **call: Any) -> Solution:
        return self.for_image(x, spacing).solve(x, spacing=spacing, **call)
