"""The training loop that the noise estimate, the presets and the upsampler share."""

import ctypes
import statistics
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.io.atomic import staged
from torchdiff.schemes.filter_bank import cpu
from torchdiff.training.soap import Soap

_SAVES, _CHECKS = 20, 4  # in a whole run
_AVERAGING = 0.02  # of a run: what is saved is a running mean, free of the last steps' noise

Named = dict[str, Tensor]


class Task(NamedTuple):
    weights: Named
    losses: Callable[[int], Callable[[], Tensor]]
    """From a seed to a function that gives the loss of a fresh batch."""
    check: Callable[[Named], dict[str, float]]
    """Scores weights on the development set."""
    rate: float
    steps: int


def add_options(arguments: ArgumentParser) -> None:
    arguments.add_argument("--steps", type=int, help="instead of the usual number")
    arguments.add_argument("--checks", type=int, default=40, help="development scans of a kind")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--work", type=Path, default=Path("results"), help="for checkpoints")


def train(task: Task, name: str, options: Namespace) -> None:
    """Train on one thread, and resume from the checkpoint of this name if there is one.

    The same seed and number of steps give the same weights on the same machine. A run that resumes
    draws other batches from there on.
    """
    _use_one_thread()
    weights, steps = task.weights, options.steps or task.steps
    checkpoint, optimiser, done = options.work / f"{name}.pt", Soap(weights.values(), task.rate), 0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        for key, weight in weights.items():
            weight.data.copy_(saved["weights"][key])
        done = saved["step"]
    averages = {key: weight.detach().clone() for key, weight in weights.items()}
    _report(name, done, task, averages)
    loss, losses = task.losses(options.seed * 10**9 + done + 1), []
    for step in range(done + 1, steps + 1):
        warm_up = min((step - done) / 50, 1)
        optimiser.param_groups[0]["lr"] = task.rate * warm_up * (1 - (step - 1) / steps)
        optimiser.zero_grad()
        value = loss()
        value.backward()
        if torch.nn.utils.clip_grad_norm_(weights.values(), 1.0).isfinite():
            optimiser.step()
            for key, average in averages.items():
                average.lerp_(weights[key].detach(), min(1 / (_AVERAGING * steps), 1))
            losses.append(value.item())
        if _is_due(step, steps, _SAVES):
            mean, losses = statistics.fmean(losses or [float("nan")]), []
            print(f"{name}: step {step} of {steps}, loss {mean:.3f}", flush=True)
            with staged(checkpoint, overwrite=True) as draft:
                torch.save({"weights": averages, "step": step}, draft)
        if _is_due(step, steps, _CHECKS) and (step == steps or steps > 100):
            _report(name, step, task, averages)


def _use_one_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cpu._BAND = 2**10  # noqa: SLF001 (one thread has no use for the kernel's narrow bands)
    if sys.platform == "linux":  # keep freed memory: mapping it anew takes a third of the time
        for option in (-1, -3):
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def _is_due(step: int, steps: int, times: int) -> bool:
    return step * times // steps > (step - 1) * times // steps


@torch.no_grad()
def _report(name: str, step: int, task: Task, weights: Named) -> None:
    scores = ", ".join(f"{key} {value:.3f}" for key, value in task.check(weights).items())
    print(f"{name}: step {step}, development set: {scores}", flush=True)
