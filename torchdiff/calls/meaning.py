"""Layers with a threshold `kappa`, whose state dicts say what its stored value means.

A learned threshold is one number, in intensities or as a factor on the noise or on a quantile.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.interface import Traits
from torchdiff.core.layer import Layer, Rule
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled

MEANING = "meaning"
"""A buffer of whole numbers, which survive half precision and averaging."""

RULE, QUANTILE, COUPLED, FIRST_STEP = range(4)  # its entries
MILLIONTHS = 1_000_000

_INTENSITY, _NOISE, _GRADIENTS = range(3)
_LIKELY_FACTORS = (0.05, 10.0)


class ThresholdLayer(Layer):
    """Call `_note_meaning` at the end of the constructor."""

    _strength = "kappa"
    _version = 2  # torch keeps it beside a state dict, even one without tensors

    @property
    def traits(self) -> Traits:
        kappa = self._options["kappa"]
        return Traits(
            follows_noise=isinstance(kappa, NoiseScaled),
            noise=self._value("noise") or "white",
            reads_gradients=isinstance(kappa, GradientQuantile),
        )

    def _check_usual(self) -> None:
        for name in ("sigma", "noise"):
            if name in self._options and not self.traits.follows_noise:
                raise ValueError(
                    f"{name} has no effect unless the threshold follows the noise: "
                    f"use kappa=NoiseScaled(factor), or leave {name} unset."
                )

    def _meaning(self) -> list[int]:
        kappa = self._options["kappa"]
        if isinstance(kappa, GradientQuantile):
            return [_GRADIENTS, round(kappa.q * MILLIONTHS), 0, 0]
        return [_NOISE if isinstance(kappa, NoiseScaled) else _INTENSITY, 0, 0, 0]

    def _needs_meaning(self) -> bool:
        return bool(self.learn) or isinstance(self._options["kappa"], Tensor)

    def _note_meaning(self) -> None:
        if self._needs_meaning():
            held = next(iter(self.state_dict().values()), torch.empty(0))
            self.register_buffer(MEANING, torch.tensor(self._meaning(), device=held.device))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if MEANING not in self._buffers:
            self._note_meaning()

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """`state` is torch's own copy, so the entry can be brought up to date in it."""
        stored, raw = state.pop(prefix + MEANING, None), state.get(f"{prefix}raw_kappa")
        if stored is not None and not stored.is_meta:
            meaning = [round(entry) for entry in stored.tolist()]
            if raw is not None and "kappa" in self.learn:
                self._take_rule(meaning)
            self._take_meaning(meaning)
        elif stored is None:
            if raw is not None and "kappa" in self.learn and not raw.is_meta:
                self._warn_if_unlikely(raw)
            has_values = any(key.startswith(f"{prefix}raw_") for key in state)
            if has_values or metadata.get("version") == 1:
                self._take_old_meaning()
        self._note_meaning()
        if MEANING in self._buffers:
            state[prefix + MEANING] = self.get_buffer(MEANING)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _take_rule(self, meaning: list[int]) -> None:
        if meaning[:COUPLED] == self._meaning()[:COUPLED]:
            return
        kappa = self._options["kappa"]
        kappa = kappa.factor if isinstance(kappa, Rule) else kappa
        if meaning[RULE] == _NOISE:
            kappa = NoiseScaled(kappa)
        elif meaning[RULE] == _GRADIENTS:
            kappa = GradientQuantile(meaning[QUANTILE] / MILLIONTHS, factor=kappa)
        if meaning[RULE] != _NOISE and {"sigma", "noise", "caution"} & self._options.keys():
            raise RuntimeError(
                "the state dict's kappa does not follow the noise, and this layer's must: "
                "load it into a layer built as the saved one was."
            )
        self._options["kappa"] = kappa

    def _take_meaning(self, meaning: list[int]) -> None:
        """The entries of a subclass's own."""

    def _take_old_meaning(self) -> None:
        """Likewise, for a state dict that was written before there were any."""

    def _warn_if_unlikely(self, raw: Tensor) -> None:
        rule, (low, high) = self._options["kappa"], _LIKELY_FACTORS
        values = self._ranges["kappa"].natural(raw.cpu().double())
        if isinstance(rule, Rule) and (values.min() > high or values.max() < low):
            warnings.warn(
                f"the state dict has kappa={values.mean():.3g}, which this layer reads as the "
                f"factor of {type(rule).__name__}. If it was a threshold in intensities, load it "
                "into a layer built with a number as kappa.",
                stacklevel=2,
            )
