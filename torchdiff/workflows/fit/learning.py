"""Trains a filter, and keeps the result only if it is better on validation data."""

import copy
import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.interface import Filter
from torchdiff.io.scan import Scan
from torchdiff.layers.base import Layer
from torchdiff.training import SURE, Noise2Noise, PatchData, Supervised
from torchdiff.training.base import as_batch
from torchdiff.training.denoising import Errors
from torchdiff.workflows.choice import is_current
from torchdiff.workflows.fit.trainer import train
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Settings, Training

Objective = SURE | Noise2Noise | Supervised

BATCH = 2
"""The batch size for filter banks."""

_TUNING_STEPS = 80
_TRIAL_BATCHES, _SEARCH_BATCHES = 16, 4
_CORRECTIONS = (1.0, 0.7, 0.85, 1.2, 1.5, 2.0, 3.0, 4.5, 7.0, 10.0)
_LEAST_GAIN = 0.03  # decibels
_STANDARD_ERRORS = 2.0  # the fitted filter must lead by this many standard errors
_LEAST_UNCERTAINTY, _UNCERTAINTIES = (
    0.06,
    3.0,
)  # with SURE it must also lead if sigma is off by this many uncertainties


class Fitted(NamedTuple):
    layer: Filter
    """The fitted filter, or the initial one if the fit was not clearly better."""
    steps: int
    is_main_process: bool


def tuned(
    initial: Filter,
    scan: Scan,
    mask: Tensor | None,
    sigma: float | None,
    settings: Settings,
    reporter: Reporter,
) -> Filter:
    """The filter fine-tuned on one scan by SURE, or `initial` if that does not clearly help."""
    data = PatchData(
        scan,
        mask=mask,
        dimensions=settings.dimensions,
        batch_size=BATCH if initial.traits.has_weights else 4,
    )
    module = SURE(initial.learning_copy(), sigma=sigma)
    training = Training(steps=_TUNING_STEPS, minutes=settings.minutes)
    data.for_fitting(layer=module.layer)
    return fitted(initial, module, data, training, reporter, alone=True).layer


def fitted(
    initial: Filter,
    module: Objective,
    data: PatchData,
    training: Training,
    reporter: Reporter,
    *,
    alone: bool = False,
) -> Fitted:
    """Train `module`, which holds a learning copy of `initial`, and return the better filter."""
    began, validation = time.monotonic(), _batches(data.val_dataloader(), _TRIAL_BATCHES)
    before = _errors(module, initial, validation)
    spare = time.monotonic() - began  # validating the result will take as long
    if is_current(initial) and not isinstance(module, SURE):
        _correct_estimate(module, _batches(data.train_dataloader(), _SEARCH_BATCHES))
    if training.minutes is not None:
        left = training.minutes - (time.monotonic() - began + spare) / 60
        training = dataclasses.replace(training, minutes=max(left, 1e-3))
    with torch.enable_grad():
        trainer = train(module, data, training, reporter, alone=alone)
    result = module.cpu().layer
    if not trainer.is_global_zero:
        return Fitted(result, trainer.global_step, False)
    after = _errors(module, result, validation)
    subjects = len(data.validation_subjects)
    where = (
        f"{subjects} held-out subject{'s' * (subjects > 1)}"
        if subjects
        else "a held-out quarter of the data"
    )
    basis = ", by the estimate of the noise" if isinstance(module, SURE) else ""
    reporter.say(
        "Gain", f"{_gain(before)} before and {_gain(after)} after fitting, on {where}{basis}"
    )
    if not _is_clearly_better(before, after, _uncertainty(validation)):
        reporter.note(
            "fitting did not make the filter clearly better, so the initial filter is kept."
        )
        result = initial
    return Fitted(result, trainer.global_step, True)


def _batches(loader: Any, count: int) -> list[dict[str, Any]]:
    return [as_batch(loader.dataset[number]) for number in range(count)]


@torch.no_grad()
def _errors(module: Objective, layer: Filter, batches: list[dict[str, Any]]) -> np.ndarray:
    """A row of `Errors` for each batch."""
    own, module.layer = module.layer, copy.deepcopy(layer)
    try:
        return np.array([module.errors(batch) for batch in batches]).reshape(
            -1, len(Errors._fields)
        )
    finally:
        module.layer = own


def _correct_estimate(module: Objective, batches: list[dict[str, Any]]) -> None:
    """Set the layer's `correction` to the calibration factor with the lowest error."""
    layer = module.layer
    if not isinstance(layer, Layer) or layer.call_defaults.sigma is not None:
        return
    tried = [copy.deepcopy(layer) for _ in _CORRECTIONS]
    for each, factor in zip(tried, _CORRECTIONS, strict=True):
        each.correction = factor * (layer.call_defaults.correction or 1.0)
    module.layer = min([layer, *tried], key=lambda one: _errors(module, one, batches)[:, 1].sum())


def _gain(errors: np.ndarray) -> str:
    before, after, _ = errors.sum(0)
    return (
        f"{10 * math.log10(before / after):+.2f} dB"
        if min(before, after) > 0
        else "too much to measure"
    )


def _uncertainty(batches: list[dict[str, Any]]) -> float:
    uncertainties = [
        float(getattr(batch["scan_noise"], "uncertainty", torch.zeros(1)).mean())
        for batch in batches
    ]
    return max(float(np.mean(uncertainties)), _LEAST_UNCERTAINTY)


def _is_clearly_better(initial: np.ndarray, result: np.ndarray, uncertainty: float) -> bool:
    """Whether the fit's lead is significant over the batches, at any plausible noise level."""
    least = (1 - 10 ** (-_LEAST_GAIN / 10)) * abs(initial[:, 1].mean())
    for excess in (math.expm1(2 * sign * _UNCERTAINTIES * uncertainty) for sign in (-1, 1)):
        lead = (initial - result) @ (0, 1, excess)
        chance = _STANDARD_ERRORS * lead.std() / math.sqrt(len(lead))
        if not lead.mean() > max(least, chance):
            return False
    return True
