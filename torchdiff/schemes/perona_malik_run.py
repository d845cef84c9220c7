"""One call of Perona-Malik diffusion: the options become steps, and the steps are taken."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import (
    Scalar,
    Schedule,
    per_iteration,
)
from torchdiff.core.explicit import Network, Step
from torchdiff.core.image import Image, scalar
from torchdiff.core.layer import Solution
from torchdiff.core.runtime import choose_backend, concrete, full_precision
from torchdiff.kernels.explicit import advance
from torchdiff.measure.noise import Sigma
from torchdiff.measure.thresholds import Thresholds
from torchdiff.schemes.iteration import iterate


class Run:
    """One call, with the options resolved against the image."""

    def __init__(
        self,
        image: Image,
        sigma: Sigma | None,
        backend: str,
        passes: Sequence[int],
        **options: Any,
    ) -> None:
        u, edge_stop, caution = image.values, options["edge_stop"], options.get("caution")
        self.image, self.stop = image, options["stop"]
        arcs = neighbourhood(image.lengths, options["connectivity"])
        self.network = Network(arcs, edge_stop, options["alpha"], options["coupled"])
        own = None if isinstance(edge_stop, str) else "a user's edge-stopping function"
        self.backend = choose_backend(backend, u, no_kernel_for=own)
        self.frugal = backend == "auto"

        count = options["iterations"] if self.stop is None else self.stop.max_iterations
        spread = functools.partial(per_iteration, count=count, hold=self.stop is not None)
        weight, fidelity, time_step = total_weight(arcs), options["fidelity"], options["time_step"]
        check_stable(time_step, weight, fidelity, image, len(arcs))
        fidelity = scalar(fidelity, u)
        time_step = 1 / (1 + weight + fidelity) if time_step is None else time_step
        pulled = isinstance(fidelity, Tensor) or fidelity > 0
        self.thresholds = Thresholds(options["kappa"], image, sigma, spread, self.backend, caution)
        if caution is not None and len(u):
            self.image = Image(u, image.lengths, image.tissue(), image.dtype)
        self.steps: list[Step] = []
        last: tuple[Any, ...] = (None,) * 4
        for values in zip(
            self.thresholds.factors,
            spread("time_step", time_step),
            spread("presmooth", options["presmooth"]),
            spread("presmooth", passes),
            strict=True,
        ):
            if not all(map(operator.is_, values, last)):  # without a schedule, one step serves all
                factor, dt, width = (scalar(value, u) for value in values[:3])
                blur = width**2 / (2 * values[3]) if values[3] else 0.0
                step, last = (
                    Step(factor, dt, dt * fidelity if pulled else 0.0, blur, values[3]),
                    values,
                )
            self.steps.append(step)

    def _advance(self, u: Tensor, scale: Scalar, steps: Sequence[Step]) -> Tensor:
        with full_precision(u):
            now = Image(u, *self.image[1:])
            return advance(
                now, self.image.values, scale, steps, self.network, self.backend, frugal=self.frugal
            )

    def _step(self, index: int, u: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        step, scale = self.steps[index], self.thresholds.scale(index, u)
        threshold = as_like(scale * step.factor, u).detach()
        threshold = threshold.flatten(2).mean(2) if threshold.ndim else threshold
        return self._advance(u, scale, [step]), {"threshold": threshold.expand(u.shape[:2])}

    def solution(self) -> Solution:
        return iterate(self.image, self._step, len(self.steps), self.stop)

    def result(self) -> Tensor:
        if self.stop is not None:
            return self.solution().image
        u = self.image.values
        if self.thresholds.fixed or not self.steps:
            return self._advance(u, self.thresholds.scale(0, u), self.steps).to(self.image.dtype)
        for index, step in enumerate(self.steps):
            u = self._advance(u, self.thresholds.scale(index, u), [step])
        return u.to(self.image.dtype)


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
