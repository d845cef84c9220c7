"""The training loop that the estimator and the presets share."""

import ctypes
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchdiff.io.atomic import staged
from torchdiff.schemes.filter_bank import cpu
from torchdiff.training.soap import Soap

_SAVE_EVERY, _CHECK_EVERY = 60, 240  # seconds
_AVERAGING = 0.004  # what is saved is a running mean, free of the last steps' noise


def train(
    weights: dict[str, Tensor],
    loss: Callable[[], Tensor],
    check: Callable[[dict[str, Tensor]], dict[str, float]],
    checkpoint: Path,
    minutes: float,
    rate: float,
) -> None:
    """Train on one thread for `minutes` of the processor's time, those before a restart included.

    `check` scores weights on the development set.
    """
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cpu._BAND = 2**10  # noqa: SLF001 (one thread has no use for the kernel's narrow bands)
    if sys.platform == "linux":  # keep freed memory: mapping it anew takes a third of the time
        for option in (-1, -3):
            ctypes.CDLL(None).mallopt(option, 1 << 30)
    optimiser, spent = Soap(weights.values(), rate), 0.0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        for name, weight in weights.items():
            weight.data.copy_(saved["weights"][name])
        spent = saved["seconds"]
    averages = {name: weight.detach().clone() for name, weight in weights.items()}
    began, saved_at, checked_at = time.process_time() - spent, spent, spent
    _report(checkpoint, spent, check, averages)
    steps, losses = 0, []
    while spent < 60 * minutes:
        steps += 1
        optimiser.param_groups[0]["lr"] = rate * min(steps / 50, 1) * (1 - spent / 60 / minutes)
        optimiser.zero_grad()
        value = loss()
        value.backward()
        if torch.nn.utils.clip_grad_norm_(weights.values(), 1.0).isfinite():
            optimiser.step()
            for name, average in averages.items():
                average.lerp_(weights[name].detach(), _AVERAGING)
            losses.append(value.item())
        spent = time.process_time() - began
        if spent > saved_at + _SAVE_EVERY or spent >= 60 * minutes:
            mean = statistics.fmean(losses or [float("nan")])
            print(
                f"{checkpoint.stem}: {spent / 60:.0f} min, step {steps}, loss {mean:.3f}",
                flush=True,
            )
            with staged(checkpoint, overwrite=True) as draft:
                torch.save({"weights": averages, "seconds": spent}, draft)
            saved_at, losses = spent, []
        if spent > checked_at + _CHECK_EVERY or spent >= 60 * minutes:
            _report(checkpoint, spent, check, averages)
            checked_at = spent


@torch.no_grad()
def _report(checkpoint: Path, seconds: float, check: Callable, weights: dict[str, Tensor]) -> None:
    scores = ", ".join(f"{name} {value:.3f}" for name, value in check(weights).items())
    print(f"{checkpoint.stem}: {seconds / 60:.0f} min, development set: {scores}", flush=True)
