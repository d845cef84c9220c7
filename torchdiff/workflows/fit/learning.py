"""Learning a filter, and keeping the result only if data that was held back says it is better."""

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
"""Patches, for the learned stencils."""

_TUNING_STEPS = 80
_TRIAL_BATCHES, _SEARCH_BATCHES = 16, 4
_CORRECTIONS = (1.0, 0.7, 0.85, 1.2, 1.5, 2.0, 3.0, 4.5, 7.0, 10.0)
_LEAST_GAIN = 0.03  # decibels
_STANDARD_ERRORS = 2.0  # by which the result must lead
_LEAST_UNCERTAINTY, _UNCERTAINTIES = (
    0.06,
    3.0,
)  # without a second scan it must lead if the noise is so far off


class Fitted(NamedTuple):
    layer: Filter
    """The start itself, if the result was not clearly better."""
    steps: int
    is_main_process: bool


def tuned(
    start: Filter,
    scan: Scan,
    mask: Tensor | None,
    sigma: float | None,
    settings: Settings,
    reporter: Reporter,
) -> Filter:
    """To one scan, by itself."""
    data = PatchData(
        scan,
        mask=mask,
        dimensions=settings.dimensions,
        batch_size=BATCH if start.traits.has_weights else 4,
    )
    module = SURE(start.learning_copy(), sigma=sigma)
    training = Training(steps=_TUNING_STEPS, minutes=settings.minutes)
    data.for_fitting(layer=module.layer)
    return fitted(start, module, data, training, reporter, alone=True).layer


def fitted(
    start: Filter,
    module: Objective,
    data: PatchData,
    training: Training,
    reporter: Reporter,
    *,
    alone: bool = False,
) -> Fitted:
    """`module` holds a learning copy of `start`, and `data` is set up `for_fitting`."""
    began, held = time.monotonic(), _batches(data.val_dataloader(), _TRIAL_BATCHES)
    before = _errors(module, start, held)
    spare = time.monotonic() - began  # for the same trial of the result
    if is_current(start) and not isinstance(module, SURE):
        _correct_estimate(module, _batches(data.train_dataloader(), _SEARCH_BATCHES))
    if training.minutes is not None:
        left = training.minutes - (time.monotonic() - began + spare) / 60
        training = dataclasses.replace(training, minutes=max(left, 1e-3))
    with torch.enable_grad():
        trainer = train(module, data, training, reporter, alone=alone)
    result = module.cpu().layer
    if not trainer.is_global_zero:
        return Fitted(result, trainer.global_step, False)
    after = _errors(module, result, held)
    subjects = len(data.validation_subjects)
    where = (
        f"{subjects} held-out subject{'s' * (subjects > 1)}"
        if subjects
        else "a quarter that was held back"
    )
    basis = ", by the estimate of the noise" if isinstance(module, SURE) else ""
    reporter.say(
        "Gain", f"{_gain(before)} at the start and {_gain(after)} after fitting, on {where}{basis}"
    )
    if not _is_clearly_better(before, after, _uncertainty(held)):
        reporter.note("fitting did not make the filter clearly better, so the start is kept.")
        result = start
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
    """Give the layer the factor on its blind estimate with which it errs least."""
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


def _is_clearly_better(start: np.ndarray, result: np.ndarray, uncertainty: float) -> bool:
    """By more than the batches differ among themselves, and wherever the noise's level may lie."""
    least = (1 - 10 ** (-_LEAST_GAIN / 10)) * abs(start[:, 1].mean())
    for excess in (math.expm1(2 * sign * _UNCERTAINTIES * uncertainty) for sign in (-1, 1)):
        lead = (start - result) @ (0, 1, excess)
        chance = _STANDARD_ERRORS * lead.std() / math.sqrt(len(lead))
        if not lead.mean() > max(least, chance):
            return False
    return True
