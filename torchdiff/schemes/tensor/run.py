"""One call of tensor diffusion."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_count, check_range, per_iteration
from torchdiff.core.image import Image, scalar
from torchdiff.core.memory import recycling
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import choose_eager_backend, full_precision
from torchdiff.core.solution import Solution
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import NoiseScaled, Thresholds, check_kappa
from torchdiff.messages import Argument, ArgumentError
from torchdiff.schemes.tensor import equations
from torchdiff.schemes.tensor.equations import Form
from torchdiff.solvers.stepping import check_directions, check_steps, checkpointed_step, step_size

_DEFAULTS = {"edge": (NoiseScaled(0.65), 1.0), "coherence": (NoiseScaled(0.3), 2.0)}
_LEAST_ALPHA = 0.005  # the arcs grow as it falls


class Options(NamedTuple):
    """The options of `TensorDiffusion`."""

    mode: str
    kappa: Scalar | Rule | None
    iterations: int
    time_step: float | None
    rate: Scalar
    presmooth: float
    window: float | None
    alpha: float
    refresh: int

    def completed(self) -> "Options":
        """The options with the mode's defaults filled in."""
        check_choice("mode", self.mode, _DEFAULTS)
        kappa, window = _DEFAULTS[self.mode]
        return self._replace(
            kappa=kappa if self.kappa is None else self.kappa,
            window=window if self.window is None else self.window,
        )

    def check(self) -> None:
        check_choice("mode", self.mode, _DEFAULTS)
        check_kappa(self.kappa)
        check_steps(self.iterations, self.time_step, self.rate)
        check_range("presmooth", self.presmooth, zero=True, most=20)
        check_range("window", self.window, zero=True, most=20)
        check_range("alpha", self.alpha, most=1)
        if self.alpha < _LEAST_ALPHA:
            raise ArgumentError(
                "{} would need too large a stencil: use at least {}.",
                Argument("alpha", self.alpha),
                _LEAST_ALPHA,
            )
        check_count("refresh", self.refresh, least=1)


def _as_volume(x: Tensor) -> Tensor:
    """x with three spatial axes. A slice gets its new one in the middle, to stream by rows."""
    while x.ndim < 5:
        x = x.unsqueeze(-2 if x.ndim == 4 else 2)
    return x


@recycling
def solve(image: Image, sigma: Sigma | None, options: Options, backend: str) -> Solution:
    x, valid = image.values, image.valid()
    if options.mode == "coherence":
        check_directions(image, "coherence-enhancing diffusion")
    inverse = [1 / length for length in image.lengths]
    weight = 2 * sum([factor * factor for factor in inverse]) or 1.0
    size = step_size(options.time_step, options.rate, 1 / (1 + weight), 1 / weight, image)
    backend = choose_eager_backend(backend, x, size)
    once = functools.partial(per_iteration, count=1)
    thresholds = Thresholds(options.kappa, image, sigma, once, backend)
    threshold = scalar(thresholds.factors[0], x) * thresholds.scale(0, x)
    threshold = threshold if isinstance(threshold, Tensor) else x.new_full((), threshold)
    threshold = _as_volume(threshold) if threshold.ndim else threshold

    along_zyx = {1: (0.0, 0.0, *inverse), 2: (inverse[0], 0.0, inverse[-1]), 3: tuple(inverse)}
    form = Form(
        options.mode,
        along_zyx[len(inverse)],
        options.presmooth,
        options.window or 0.0,
        options.alpha,
    )
    u, valid = _as_volume(x), None if valid is None else _as_volume(valid.expand_as(x))
    total = options.iterations if image.axes and x.shape[0] > 0 else 0
    for done in range(0, total, options.refresh):
        steps, fused = min(options.refresh, total - done), None
        if backend == "fused":
            from torchdiff.schemes.tensor import cpu

            fused = functools.partial(cpu.advance, form, steps)
        plain = functools.partial(equations.advance, form, steps, backend)
        # The receptive field is unbounded, so the gradient is taken in one piece.
        with full_precision(u):
            u = checkpointed_step(fused, plain, None, u, valid, threshold, size)
    result = u.reshape(x.shape).to(image.dtype, copy=not total)
    return Solution(result, torch.full(x.shape[:1], options.iterations, device=x.device))
