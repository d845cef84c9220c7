"""The size of Gerig's step and of the presmoothing. The step itself is `solvers.explicit`'s."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule, per_iteration
from torchdiff.core.former_names import with_former_name
from torchdiff.core.image import Image
from torchdiff.core.ranges import Positive, Width
from torchdiff.core.runtime import concrete
from torchdiff.messages import Argument, ArgumentError
from torchdiff.solvers.explicit.equations import PASS_VARIANCE, blur_passes


def default_step(weight: Scalar, fidelity: Scalar) -> Scalar:
    """The default step, 1 / (1 + weight + fidelity), where `weight` is the sum of 1 / h^2."""
    return 1 / (1 + weight + fidelity)


def step_at_odds(odds: Tensor, given: Schedule | None, weight: Scalar, fidelity: Scalar) -> Tensor:
    """The time step for learned `odds`, as a fraction s of the stable limit.

    With s0 the fraction of the `given` step, s / (1 - s) = odds * s0 / (1 - s0).
    """
    first = default_step(weight, fidelity) if given is None else given
    steps = [as_like(step, odds) for step in per_iteration("time_step", first, odds.numel())]
    fraction = (torch.stack(steps).reshape(odds.shape) * (weight + fidelity)).clamp_max(1 - 1e-6)
    return fraction * odds / (1 - fraction + fraction * odds) / (weight + fidelity)


@with_former_name
class Odds(Positive):
    """The range of the `odds` above, which start at 1 whatever the step."""

    def raw(self, natural: Tensor) -> Tensor:
        return torch.zeros_like(natural)


def passes_for(presmooth: Schedule, least: int = 0) -> list[int]:
    return [max(blur_passes(width * width), least) for width in each_number(presmooth)]


def widths_for(presmooth: Schedule) -> Width:
    """The range of a learned blur, which is limited by its initial number of passes."""
    return Width(tuple([count * PASS_VARIANCE for count in passes_for(presmooth, least=1)]))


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
        raise ArgumentError(
            "{} is unstable for {} neighbours at relative spacing ({}): use at most {:g}, or "
            "leave it unset.",
            Argument("time_step", largest),
            2 * arcs,
            spacing,
            math.floor(10000.0 / load) / 10000.0,
        )
