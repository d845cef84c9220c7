"""The training loop that the estimator and the presets share."""

import ctypes
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from presets.soap import Soap
from torch import Tensor

from torchdiff.io.atomic import staged

_SAVE_EVERY = 60  # seconds
_AVERAGING = 0.004  # what is saved is a running mean, free of the last steps' noise


def train(
    weights: dict[str, Tensor],
    loss: Callable[[], Tensor],
    checkpoint: Path,
    minutes: float,
    rate: float,
) -> None:
    """Train on one thread until `minutes` have been spent, those before a restart included."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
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
    began, saved_at = time.monotonic() - spent, spent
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
        spent = time.monotonic() - began
        if spent > saved_at + _SAVE_EVERY or spent >= 60 * minutes:
            mean = statistics.fmean(losses or [float("nan")])
            print(
                f"{checkpoint.stem}: {spent / 60:.0f} min, step {steps}, loss {mean:.3f}",
                flush=True,
            )
            with staged(checkpoint, overwrite=True) as draft:
                torch.save({"weights": averages, "seconds": spent}, draft)
            saved_at, losses = spent, []
