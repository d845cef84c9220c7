"""Upsampling by constrained reverse diffusion (Salvado, Hillenbrand and Wilson, 2006)."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_count, check_range
from torchdiff.core.image import Image, Spacing, admit, keep, scalar
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Fraction
from torchdiff.core.refine import repeat, smooth_split
from torchdiff.core.reverse import Stage, reverse_step
from torchdiff.core.runtime import (
    choose_eager_backend,
    concrete,
    full_precision,
    needs_grad,
    recomputed,
)
from torchdiff.kernels import reverse as kernels
from torchdiff.measure.metrics import entropy
from torchdiff.schemes.iteration import only, stacked


def reverse_diffusion(
    x: Tensor,
    *,
    factor: int | Sequence[int] = 2,
    tolerance: float = 1e-3,
    iterations: int | None = None,
    max_iterations: int = 200,
    start: str = "nearest",
    rate: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`ReverseDiffusion` as a function."""
    options = _Options(factor, tolerance, iterations, max_iterations, start, rate).checked()
    return _solve(admit(x, spacing, mask), options, backend, False).image


class ReverseDiffusion(Layer):
    """Upsample, and move intensity uphill within each voxel to undo partial volume.

    Along an arc inside a coarse voxel the flow is the difference of a blurred copy, limited so
    that neither end passes the low or the high level of its neighbourhood. Each coarse voxel
    keeps its mean. The method counts in voxels; an infinite `spacing` keeps an axis that is not
    refined out of the neighbourhood.

    Args:
        factor: A whole number, or one per spatial axis. 4 is done as 2 twice, 6 as 2 and 3.
        tolerance: Stop when the total flow has fallen to this share of its peak. Raise it for
            softer edges.
        iterations: Take exactly so many for each refinement, whatever the flow.
        max_iterations: The cap for each refinement, when the flow decides.
        start: ``"nearest"`` is the paper's, and best for sharp borders between flat regions.
            ``"smooth"`` starts from a polynomial that keeps the means, and with few iterations
            or none is more accurate on anatomy.
        rate: The share of the permitted flow that an iteration takes, from 0 to 1.
        learn: ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    >>> ReverseDiffusion()(torch.tensor([[[0.0, 0.0, 50.0, 100.0, 100.0]]])).round()
    tensor([[[  0.,   0.,   0.,   0.,   0., 100., 100., 100., 100., 100.]]])
    """

    _strength = "rate"

    def __init__(
        self,
        *,
        factor: int | Sequence[int] = 2,
        tolerance: float = 1e-3,
        iterations: int | None = None,
        max_iterations: int = 200,
        start: str = "nearest",
        rate: Scalar = 1.0,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = _Options(factor, tolerance, iterations, max_iterations, start, rate).checked()
        super().__init__(options._asdict(), {"rate": Fraction()}, learn, backend)

    def forward(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Tensor:
        """Upsample x. `mask` is on x's grid."""
        return _solve(
            admit(x, spacing, mask), _Options(**self._values()), self.backend, False
        ).image

    def solve(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Solution:
        """As a call, with each iteration's total ``flow`` and the image's ``entropy`` in bits."""
        return _solve(admit(x, spacing, mask), _Options(**self._values()), self.backend, True)


class _Options(NamedTuple):
    factor: Any
    tolerance: float
    iterations: int | None
    max_iterations: int
    start: str
    rate: Scalar

    def checked(self) -> "_Options":
        for factor in self.factor if isinstance(self.factor, list | tuple) else [self.factor]:
            check_count("factor", factor, least=1)
        check_range("tolerance", self.tolerance, zero=True, most=1)
        check_count("iterations", 0 if self.iterations is None else self.iterations)
        check_count("max_iterations", self.max_iterations, least=1)
        check_choice("start", self.start, ("nearest", "smooth"))
        check_range("rate", self.rate, zero=True, most=1)
        return self

    @property
    def most_iterations(self) -> int:
        return self.max_iterations if self.iterations is None else self.iterations


def _primes(number: int) -> list[int]:
    least = min([d for d in range(2, math.isqrt(number) + 1) if number % d == 0] + [number])
    return [least, *_primes(number // least)] if number > 1 else []


def check_memory(x: Tensor, factors: Sequence[int], copies: int) -> None:
    needed = x.numel() * math.prod(factors) * x.element_size() * copies
    if needed > 2**28 and concrete(x) and needed > (free := psutil.virtual_memory().available):
        shape = " x ".join(str(n * f) for n, f in zip(x.shape[2:], factors, strict=True))
        raise MemoryError(
            f"upsampling to {shape} needs about {needed / 2**30:,.1f} GiB, and {free / 2**30:.1f} "
            "GiB are free: use a smaller factor, or crop the image."
        )


def _solve(image: Image, options: _Options, backend: str, record: bool) -> Solution:
    x, valid = image.values, image.valid()
    rank, rate = x.ndim - 2, scalar(options.rate, x)
    factors = (
        options.factor if isinstance(options.factor, list | tuple) else [options.factor] * rank
    )
    if len(factors) != rank:
        raise ValueError(
            f"factor={tuple(factors)} does not suit {rank} spatial axes: give 1 or {rank} numbers."
        )
    frugal = backend == "auto" and concrete() and needs_grad(x, rate)
    backend = choose_eager_backend(backend, x, rate)
    in_place = backend == "fused" and not needs_grad(x, rate)
    run = _in_place if in_place else functools.partial(_stepwise, frugal=frugal)
    check_memory(x, factors, 4 if in_place else 16)
    window = tuple(axis for axis in range(rank) if factors[axis] > 1 or axis in image.axes)
    stages = list(itertools.zip_longest(*[_primes(factor) for factor in factors], fillvalue=1))
    y = keep(valid, x)
    rows: list[dict[str, Tensor]] = []
    with full_precision(x):
        for each in stages if len(x) else ():
            y, more = run(y, valid, Stage(each, window, rate), options, backend, record)
            valid, rows = None if valid is None else repeat(valid, each), rows + more
    if not stages or not len(x):
        y = repeat(x, factors)
    elif valid is not None:
        y = keep(valid, y, repeat(x, factors))
    history = stacked(rows)
    taken = (history["flow"] >= 0).sum(0).amax(1) if rows else x.new_zeros(len(x), dtype=torch.long)
    return Solution(y.to(image.dtype), taken, history)


_Refined = tuple[Tensor, list[dict[str, Tensor]]]


def _split(x: Tensor, valid: Tensor | None, stage: Stage, start: str, backend: str) -> Tensor:
    return (
        repeat(x, stage.factors)
        if start == "nearest"
        else smooth_split(x, valid, stage.factors, backend)
    )


def _free(valid: Tensor | None, stage: Stage) -> Tensor | None:
    """The coarse voxels whose neighbourhood is all valid. The others stay as they start."""
    if valid is None:
        return None
    blocked = valid.logical_not()
    for axis in stage.window:
        padded = F.pad(blocked, [0, 0] * (valid.ndim - 3 - axis) + [1, 1])
        before, after = (padded.narrow(axis + 2, at, valid.shape[axis + 2]) for at in (0, 2))
        blocked = blocked | before | after
    return blocked.logical_not()


def _stepwise(
    x: Tensor, valid: Tensor | None, stage: Stage, options: _Options, backend: str, record: bool,
    frugal: bool,
) -> _Refined:  # fmt: skip
    y, free = _split(x, valid, stage, options.start, backend), _free(valid, stage)
    free = None if free is None else repeat(free, stage.factors)
    active, peak = x.new_ones(x.shape[:2], dtype=torch.bool), x.new_zeros(x.shape[:2])
    rows = []
    for _ in range(options.most_iterations):
        if backend == "fused":
            new, flow = kernels.reverse_step(y, free, stage)
        elif frugal:
            new, flow = recomputed(reverse_step, y, free, stage, backend)
        else:
            new, flow = reverse_step(y, free, stage, backend)
        y = new if options.iterations is not None or active.all() else only(active, new, y)
        figures = {"flow": flow} | ({"entropy": entropy(y, x)} if record else {})
        rows.append({name: value.where(active, math.nan) for name, value in figures.items()})
        if options.iterations is None:
            peak = peak.maximum(flow)
            active = active & (flow > options.tolerance * peak)
            if not active.any():
                break
    return y, rows


def _in_place(
    x: Tensor, valid: Tensor | None, stage: Stage, options: _Options, backend: str, record: bool
) -> _Refined:
    results, logs = [], []
    for n, c in itertools.product(range(x.shape[0]), range(x.shape[1])):
        one, inside = x[n, c][None, None], None if valid is None else valid[n, c][None, None]
        y, log = _split(one, inside, stage, options.start, backend), []
        if options.most_iterations:
            state, peak = kernels.FusedReverse(y, _free(inside, stage), stage), 0.0
            del y
            for _ in range(options.most_iterations):
                peak = max(peak, flow := state.step())
                log.append(
                    [flow] + ([float(entropy(state.view()[None, None], one))] if record else [])
                )
                if options.iterations is None and flow <= options.tolerance * peak:
                    break
            y = state.finish()
            del state
        results.append(y)
        logs.append(log)
    names = ("flow", "entropy")[: 1 + record]
    steps = itertools.zip_longest(*logs, fillvalue=[math.nan] * len(names))
    rows = [
        dict(zip(names, x.new_tensor(step).T.unflatten(1, x.shape[:2]), strict=True))
        for step in steps
    ]
    y = results[0] if len(results) == 1 else torch.cat(results)
    return y.reshape(*x.shape[:2], *y.shape[2:]), rows
