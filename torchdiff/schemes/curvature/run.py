"""One call of any of the three equations."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule, check_choice, per_iteration
from torchdiff.core.edge_stop import EDGE_STOPS
from torchdiff.core.image import Image, scalar
from torchdiff.core.memory import recycling
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import choose_eager_backend, full_precision
from torchdiff.core.solution import Solution
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import Thresholds, check_kappa
from torchdiff.schemes.curvature import equations
from torchdiff.schemes.curvature.equations import Form
from torchdiff.solvers.iteration import iterate
from torchdiff.solvers.stepping import check_directions, check_steps, checkpointed_step, step_size

_SOFTNESS = 0.01
_ITK_FLOORS = {"gradient": 0.0, "curvature": 1e-10, "flow": 1e-9}


class Options(NamedTuple):
    """The options of `CurvatureDiffusion`."""

    iterations: int
    time_step: float | None
    rate: Scalar
    kappa: Schedule | Rule = 1.0
    edge_stop: str = "exponential"

    def check(self) -> None:
        check_steps(self.iterations, self.time_step, self.rate)
        check_kappa(self.kappa)
        check_choice("edge_stop", self.edge_stop, EDGE_STOPS)


def _default_and_limit(kind: str, inner: Sequence[float]) -> tuple[float, float]:
    """The default time step and the largest stable one."""
    weight = 2 * sum([factor * factor for factor in inner]) or 1.0
    if kind == "curvature":  # at the default, a lone voxel just comes down to its neighbours
        level = 1 / (2 * sum(inner) * math.sqrt(weight) or 1.0)
        return level, 1.5 * level
    return (1 / (1 + weight) if kind == "gradient" else 0.5 / weight), 1 / weight


def _advance(
    form: Form, backend: str, u: Tensor, valid: Tensor | None, threshold: Scalar, size: Scalar
) -> Tensor:
    fused = None
    if backend == "fused":
        from torchdiff.schemes.curvature import cpu

        fused = functools.partial(cpu.step, form)
    with full_precision(u):
        return checkpointed_step(
            fused, functools.partial(equations.step, form, backend), 1, u, valid, threshold, size
        )


class Run:
    def __init__(
        self, kind: str, image: Image, sigma: Sigma | None, options: Options, backend: str
    ) -> None:
        if kind == "flow":
            check_directions(image, "curvature flow")
        inner = tuple(1 / length for length in image.lengths)
        self._form = Form(kind, inner, inner, options.edge_stop, _SOFTNESS)
        self._size = step_size(
            options.time_step, options.rate, *_default_and_limit(kind, inner), image
        )
        self._image, self._valid = image, image.valid()
        self._backend = choose_eager_backend(backend, image.values, self._size)
        spread = functools.partial(per_iteration, count=options.iterations)
        self._thresholds = Thresholds(options.kappa, image, sigma, spread, self._backend)

    def _step(self, index: int, u: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        threshold = scalar(self._thresholds.factors[index], u) * self._thresholds.scale(index, u)
        return _advance(self._form, self._backend, u, self._valid, threshold, self._size), {}

    def solution(self) -> Solution:
        return iterate(self._image, self._step, len(self._thresholds.factors), None)

    @recycling
    def result(self) -> Tensor:
        u = self._image.values
        for index in range(len(self._thresholds.factors)):
            u, _ = self._step(index, u)
        return u.to(self._image.dtype, copy=u is self._image.values)


@recycling
def as_itk_does(
    kind: str,
    x: Tensor,
    spacing: Sequence[float],
    time_step: float,
    iterations: int,
    conductance: float = 1.0,
    interval: int = 1,
) -> Tensor:
    """Filter one CPU image as ITK does, with absolute spacing and time, and any time step.

    K is `conductance` times the root of twice the mean squared gradient, which is taken anew every
    `interval` steps.
    """
    from torchdiff.schemes.curvature import cpu

    inner = tuple(
        1 / step if size > 1 else 0.0 for step, size in zip(spacing, x.shape[2:], strict=True)
    )
    form, threshold = Form(kind, inner, (1.0,) * len(inner), floor=_ITK_FLOORS[kind]), 1.0
    for index in range(iterations):
        if kind != "flow" and index % interval == 0:
            threshold = abs(conductance) * math.sqrt(2 * cpu.squared_gradient(form, x).mean())
        if threshold > 0:
            (x,) = cpu.step(form, x, None, threshold, time_step)
    return x
