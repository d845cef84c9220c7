"""Loads state dicts of this and earlier releases, and stores what their values mean.

A learned threshold may be in intensity units, or a factor on the noise or on a quantile. A filter
bank's weights are valid only with their dilations and pyramid levels. So such layers record this in
the buffer `MEANING`, as integers, which survive half precision and weight averaging.
"""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import constant, tracing
from torchdiff.layers.values import as_tensor
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled

MEANING = "meaning"

_RULE, _QUANTILE, _COUPLED, _FIRST_STEP = range(4)  # the entries for a threshold
_INTENSITY, _NOISE, _GRADIENTS = range(3)  # the rules
_MILLIONTHS = 1_000_000
FITTED = ("threshold_coefficients", "conditioning", "air", "shrinkage", "noise_exponent")
"""The optional tensors that presets bring."""
_VERSIONED = ("conditioning", "threshold_coefficients")  # their length gives mri-fast's version
_WEIGHTS = ("analysis", "encode", "decode", "synthesis", "fidelity_weight")

State = dict[str, Any]


def note_meaning(layer: Any) -> None:
    layer._buffers.pop(MEANING, None)
    if not tracing() and (meaning := _meaning(layer)) is not None:
        held = next(iter([*layer.parameters(), *layer.buffers()]), torch.empty(0))
        like = torch.empty((), dtype=torch.long, device=held.device)
        layer.register_buffer(MEANING, constant(tuple(meaning), like).clone())


def _has_threshold(layer: Any) -> bool:
    return bool(layer._strength == "kappa")


def _meaning(layer: Any) -> list[int] | None:
    options = layer._options
    if options.get("pyramid_levels") is not None:
        stages = [*options["dilations"], *options["pyramid_levels"]]
        return [options["estimator"] or 0, *stages, *([16] if options["precision"] else [])]
    if not _has_threshold(layer):
        return None
    is_recoupled = getattr(layer, "_default_coupling", None) not in (None, options.get("coupled"))
    if layer.learn or isinstance(options["kappa"], Tensor) or is_recoupled:
        return _threshold_meaning(layer)
    return None


def _threshold_meaning(layer: Any) -> list[int]:
    kappa, first = layer._options["kappa"], layer._options.get("time_step")
    meaning = [_NOISE if isinstance(kappa, NoiseScaled) else _INTENSITY, 0, 0, 0]
    if isinstance(kappa, GradientQuantile):
        meaning[_RULE], meaning[_QUANTILE] = _GRADIENTS, round(kappa.q * _MILLIONTHS)
    meaning[_COUPLED] = int(layer._options.get("coupled", False))
    if "time_step" in layer.learn and first is not None:
        meaning[_FIRST_STEP] = round(sum(as_tensor(first).flatten().tolist()) * _MILLIONTHS)
    return meaning


def prepare_to_load(layer: Any, state: State, prefix: str) -> None:
    """Adjust the layer's options to the state dict, and add missing entries to `state`.

    `state` is torch's own copy, so the user's is not changed.
    """
    own = {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
    if not own:  # no entries for this layer, as from a preset of the first release
        unlearned = [MEANING, *[layer._state_key(name) for name in FITTED if _has_threshold(layer)]]
        state.update({prefix + k: layer._buffers[k] for k in unlearned if k in layer._buffers})
        return
    stored = own.get(MEANING)
    meaning = None if stored is None or stored.is_meta else [round(n) for n in stored.tolist()]
    newer, older = (own.get(layer._state_key(name)) for name in _VERSIONED)
    _load_version(layer, newer if older is None else older)
    if _has_threshold(layer) and stored is None:
        _load_threshold_without_meaning(layer, own)
    elif _has_threshold(layer) and meaning is not None:
        _load_threshold(layer, meaning, "raw_kappa" in own)
    elif "pyramid_levels" in layer._options:
        _load_stages(layer, own, meaning)
    _load_fitted(layer, own)
    note_meaning(layer)
    if MEANING in layer._buffers:
        state[prefix + MEANING] = layer.get_buffer(MEANING)
    elif _has_threshold(layer):
        state.pop(prefix + MEANING, None)


def _load_fitted(layer: Any, own: State) -> None:
    """Add, remove or resize the `FITTED` tensors, so that the layer has those of the state."""
    is_whole = any(name in own for name in layer.state_dict() if name != MEANING)
    for name in FITTED:
        stored = own.get(layer._state_key(name))
        if name not in layer._options or (stored is None and not is_whole):
            continue
        if stored is None or (held := layer._value(name)) is None or held.shape != stored.shape:
            device = next((each.device for each in layer.state_dict().values()), None)
            value = None if stored is None else stored.detach().to(device, copy=True)
            layer._options[name] = value
            layer._register_option(name, value)


def _load_threshold(layer: Any, meaning: list[int], has_kappa: bool) -> None:
    built, options = _threshold_meaning(layer), layer._options
    if has_kappa and "kappa" in layer.learn and meaning[:_COUPLED] != built[:_COUPLED]:
        kappa = options["kappa"].factor if isinstance(options["kappa"], Rule) else options["kappa"]
        if meaning[_RULE] == _NOISE:
            kappa = NoiseScaled(kappa)
        elif any(options.get(name) is not None for name in ("sigma", "noise", *FITTED)):
            raise RuntimeError(
                "the state dict's kappa does not follow the noise, and this layer's must: "
                "load it into a layer built as the saved one was."
            )
        elif meaning[_RULE] == _GRADIENTS:
            kappa = GradientQuantile(meaning[_QUANTILE] / _MILLIONTHS, factor=kappa)
        options["kappa"] = kappa
    if getattr(layer, "_default_coupling", None) is not None:
        options["coupled"] = bool(meaning[_COUPLED])
    if "time_step" in layer.learn and meaning[_FIRST_STEP] != built[_FIRST_STEP]:
        warnings.warn(
            "a learned time step is relative to the time_step that the layer was built with, and "
            "the state dict's layer had another: build this one with the same time_step.",
            stacklevel=2,
        )


def _load_stages(layer: Any, own: State, meaning: list[int] | None) -> None:
    """Give a filter bank the state's dilations, pyramid levels, estimator, precision and shapes."""
    keys = {name: layer._state_key(name) for name in _WEIGHTS}
    if not all(key in own for key in keys.values()) or own[keys["fidelity_weight"]].is_meta:
        return
    weights, options = {name: own[key] for name, key in keys.items()}, layer._options
    count, responses = weights["analysis"].shape[:2]
    if meaning is None and options["pyramid_levels"] is not None:
        meaning = _stages_of_first_presets(count)
    if meaning is None or responses != layer._value("analysis").shape[1]:
        return  # torch will name the shapes that differ
    estimator, *stages = meaning
    options["hidden"] = weights["encode"].shape[1]
    options["memory"] = weights["decode"].shape[1] - responses
    options["dilations"] = tuple(stages[:count])
    options["pyramid_levels"] = tuple(stages[count : 2 * count]) or None
    options["precision"] = "int16" if stages[2 * count :] else None
    options["estimator"] = estimator or None
    for name, weight in weights.items():
        held = getattr(layer, keys[name])
        if held.shape != weight.shape:
            held.data, held.grad = weight.detach().to(held, copy=True), None
            options[name] = held.detach().clone() if name in layer.learn else held


# The schedule of mri-fast is no part of a state dict. The length of its `threshold_coefficients` or
# its `conditioning` identifies the version.


def settings_of(layer: Any) -> dict[str, Any]:
    options = {name: None if name in FITTED else value for name, value in layer._options.items()}
    return {"_options": options, "_ranges": layer._ranges, "_passes": layer._passes}


def accept_versions(layer: Any, versions: Sequence[Any]) -> None:
    """Let a preset's layer switch to any of these versions when it loads that one's state dict."""
    layer._versions = {_coefficient_count(each): settings_of(each) for each in versions}


def _coefficient_count(layer: Any) -> int:
    held = [layer._value(name) for name in _VERSIONED]
    return sum(len(each) for each in held if each is not None)


def _load_version(layer: Any, coefficients: Tensor | None) -> None:
    versions, count = (
        getattr(layer, "_versions", {}),
        0 if coefficients is None else len(coefficients),
    )
    if count in versions and count != _coefficient_count(layer):
        unset = dict.fromkeys(layer._options)  # an older pickle's versions lack the newer options
        for name in FITTED:
            layer._register_option(name, None)
        vars(layer).update(copy.deepcopy(versions[count]))
        layer._options = unset | layer._options


# Release fecc928


def _stages_of_first_presets(count: int) -> list[int] | None:
    """The `MEANING` of that release's presets: estimator 1, and seven full-resolution stages."""
    return [1, 1, 1, 2, 1, 2, 1, 1] if count == 7 else None


# Release a8e2b4a


def _load_threshold_without_meaning(layer: Any, own: State) -> None:
    """Load a threshold from that release, whose state dicts have no `MEANING`.

    It coupled the channels by default. Warn if a learned kappa is implausible as a rule's factor.
    """
    has_values = any(key.startswith("raw_") for key in own)
    if has_values and getattr(layer, "_default_coupling", None) is not None:
        layer._options["coupled"] = True
    rule, raw = layer._options["kappa"], own.get("raw_kappa")
    if raw is None or raw.is_meta or "kappa" not in layer.learn or not isinstance(rule, Rule):
        return
    values = layer._ranges["kappa"].natural(raw.cpu().double())
    if values.min() > 10 or values.max() < 0.05:
        warnings.warn(
            f"the state dict has kappa={values.mean():.3g}, which this layer reads as the "
            f"factor of {type(rule).__name__}. If it was a threshold in intensities, load it "
            "into a layer built with a number as kappa.",
            stacklevel=2,
        )
