"""What the schemes share that take a number of equal steps, each by a kernel or by tensors."""

import math
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Scalar, check_count, check_range
from torchdiff.core.image import Image, scalar
from torchdiff.core.runtime import recomputed_if_eager
from torchdiff.kernels.autograd import Function, custom_autograd
from torchdiff.messages import Argument, ArgumentError


def check_steps(iterations: int, time_step: float | None, rate: Scalar) -> None:
    check_count("iterations", iterations)
    if time_step is not None:
        check_range("time_step", time_step)
    check_range("rate", rate, zero=True, most=1)


def step_size(
    time_step: float | None, rate: Scalar, default: float, limit: float, image: Image
) -> Scalar:
    if time_step is not None and time_step > limit * (1 + 1e-6):
        spacing = ", ".join(f"{h:.3g}" for h in image.lengths)
        raise ArgumentError(
            "{} is unstable at relative spacing ({}): use at most {:g}, or leave it unset.",
            Argument("time_step", time_step),
            spacing,
            math.floor(10000.0 * limit) / 10000.0,
        )
    return scalar(rate, image.values) * (default if time_step is None else time_step)


def check_directions(image: Image, name: str) -> None:
    if len(image.axes) == 1:
        raise ValueError(
            f"{name} smooths along edges, and an image with one axis has none: "
            "give a slice or a volume, shaped (N, C, *spatial)."
        )


def checkpointed_step(
    fused: Function | None, plain: Function, halo: int | None, *values: Any
) -> Tensor:
    """The one result of `fused`, or else of `plain`, saving only the arguments for the gradient."""
    if fused is not None:
        return custom_autograd(fused, plain, halo, *values)[0]
    return recomputed_if_eager(plain, *values)[0]
