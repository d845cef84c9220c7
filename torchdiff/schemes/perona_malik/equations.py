"""The size of Gerig's step and of the presmoothing. The step itself is `solvers.explicit`'s."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule, per_iteration
from torchdiff.core.image import Image
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import concrete, formerly_in
from torchdiff.solvers.explicit.equations import blur_passes


def default_step(weight: Scalar, fidelity: Scalar) -> Scalar:
    """A voxel keeps as much of itself as its nearest neighbour gives. `weight` sums 1 / h^2."""
    return 1 / (1 + weight + fidelity)


def step_at_odds(odds: Tensor, given: Schedule | None, weight: Scalar, fidelity: Scalar) -> Tensor:
    """The step whose share of the stable limit has `odds` times the odds of the given step's."""
    first = default_step(weight, fidelity) if given is None else given
    steps = [as_like(step, odds) for step in per_iteration("time_step", first, odds.numel())]
    share = (torch.stack(steps).reshape(odds.shape) * (weight + fidelity)).clamp_max(1 - 1e-6)
    return share * odds / (1 - share + share * odds) / (weight + fidelity)


@formerly_in("torchdiff.schemes.perona_malik", "_Odds")
class Odds(Positive):
    """The range of the `odds` above, which start at 1 whatever the step."""

    def raw(self, natural: Tensor) -> Tensor:
        return torch.zeros_like(natural)


def passes_for(presmooth: Schedule) -> list[int]:
    return [blur_passes(width * width) for width in each_number(presmooth)]


def as_like(value: Scalar, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def each_number(value: Any) -> list[float]:
    if isinstance(value, Tensor):
        return value.detach().reshape(-1).tolist()
    if isinstance(value, list | tuple):
        return [number for item in value for number in each_number(item)]
    return [value]


def check_stable(
    time_step: Schedule | None, weight: float, fidelity: Scalar, image: Image, arcs: int
) -> None:
    if time_step is None:
        return
    values = [*time_step] if isinstance(time_step, list | tuple) else [time_step]
    if any(isinstance(v, Tensor) and not concrete(v) for v in [*values, fidelity]):
        return
    largest, load = max(each_number(values)), weight + each_number(fidelity)[0]
    if largest * load > 1 + 1e-6:
        spacing = ", ".join(f"{h:.3g}" for h in image.lengths)
        raise ValueError(
            f"time_step={largest:g} is unstable for {2 * arcs} neighbours at relative spacing "
            f"({spacing}): use at most {math.floor(1e4 / load) / 1e4:g}, or leave it unset."
        )
