"""The loop that runs a scheme step by step, keeps its history and stops each sample by itself."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdiff.core.image import Image, trailing
from torchdiff.core.solution import Solution
from torchdiff.measure.stopping import Progress, StopRule

StepFunction = Callable[[int, Tensor], tuple[Tensor, dict[str, Tensor]]]
"""Takes the iteration's number and the image, and returns the next image and its statistics."""


def iterate(
    image: Image, step: StepFunction, count: int, stop: StopRule | Tensor | None
) -> Solution:
    """Take up to `count` steps. `stop` is a rule, or the number of steps of each sample."""
    u = image.values
    active = torch.ones(u.shape[0], dtype=torch.bool, device=u.device)
    taken = torch.zeros_like(active, dtype=torch.long)
    progress = Progress(image)
    rows: list[dict[str, Tensor]] = []
    for index in range(count if u.shape[0] else 0):
        new, statistics = step(index, u)
        statistics |= progress.totals(u, new).statistics()
        rows.append({name: only(active, f.detach(), math.nan) for name, f in statistics.items()})
        taken += active
        u = only(active, new, u) if stop is not None and len(u) > 1 else new
        if stop is not None:
            done = taken >= stop if isinstance(stop, Tensor) else stop.is_reached(rows)
            active = active & ~done
            if not active.any():
                break
    return Solution((u if rows else u.clone()).to(image.dtype), taken, stacked(rows))


def stacked(rows: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """A history, from each iteration's statistics."""
    return {name: torch.stack([row[name] for row in rows]) for name in (rows[0] if rows else ())}


def only(samples: Tensor, inside: Tensor, outside: Tensor | float) -> Tensor:
    """`inside` for the chosen samples or channels, and `outside` for the others."""
    return torch.where(trailing(samples, inside), inside, outside)
