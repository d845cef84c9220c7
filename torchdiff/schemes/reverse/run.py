"""One call of reverse diffusion: each refinement splits the voxels, and then iterates."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_count, check_range
from torchdiff.core.image import Image, keep, scalar
from torchdiff.core.limits import check_room_to_upsample
from torchdiff.core.runtime import (
    choose_eager_backend,
    full_precision,
    is_checkpointed,
    needs_grad,
    recomputed,
)
from torchdiff.core.solution import Solution
from torchdiff.measure.metrics import entropy
from torchdiff.messages import Argument, ArgumentError
from torchdiff.schemes.reverse.equations import Stage, reverse_step
from torchdiff.schemes.reverse.splitting import repeat, smooth_split
from torchdiff.solvers.iteration import only, stacked


class Options(NamedTuple):
    """The options of `ReverseDiffusion`."""

    factor: int | Sequence[int]
    tolerance: float
    iterations: int | None
    max_iterations: int
    start: str
    rate: Scalar

    def check(self) -> None:
        for factor in self.factor if isinstance(self.factor, Sequence) else [self.factor]:
            check_count("factor", factor, least=1)
        check_range("tolerance", self.tolerance, zero=True, most=1)
        check_count("iterations", 0 if self.iterations is None else self.iterations)
        check_count("max_iterations", self.max_iterations, least=1)
        check_choice("start", self.start, ("nearest", "smooth"))
        check_range("rate", self.rate, zero=True, most=1)

    def factors(self, rank: int) -> Sequence[int]:
        """The upsampling factor for each spatial axis."""
        factors = self.factor if isinstance(self.factor, Sequence) else [self.factor] * rank
        if len(factors) != rank:
            raise ArgumentError(
                "{} does not suit {} spatial axes: give 1 or {} numbers.",
                Argument("factor", tuple(factors)),
                rank,
                rank,
            )
        return factors

    @property
    def most_iterations(self) -> int:
        return self.max_iterations if self.iterations is None else self.iterations


def _primes(number: int) -> list[int]:
    least = min([d for d in range(2, math.isqrt(number) + 1) if number % d == 0] + [number])
    return [least, *_primes(number // least)] if number > 1 else []


def solve(image: Image, options: Options, backend: str, *, record: bool = False) -> Solution:
    x, valid = image.values, image.valid()
    rank, rate = x.ndim - 2, scalar(options.rate, x)
    factors = options.factors(rank)
    backend = choose_eager_backend(backend, x, rate)
    in_place = backend == "fused" and not needs_grad(x, rate)
    run = _in_place if in_place else _stepwise
    check_room_to_upsample(x, factors, 4 if in_place else 16)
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
    history, taken = stacked(rows), x.new_zeros(len(x), dtype=torch.long)
    if rows:  # the flow is NaN once a channel has stopped
        taken = (history["flow"] >= 0).sum(0).amax(1)
    return Solution(y.to(image.dtype), taken, history)


_Refined = tuple[Tensor, list[dict[str, Tensor]]]


def _split(x: Tensor, valid: Tensor | None, stage: Stage, start: str, backend: str) -> Tensor:
    if start == "nearest":
        return repeat(x, stage.factors)
    return smooth_split(x, valid, stage.factors, backend)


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
    x: Tensor,
    valid: Tensor | None,
    stage: Stage,
    options: Options,
    backend: str,
    record: bool,
) -> _Refined:
    y, free = _split(x, valid, stage, options.start, backend), _free(valid, stage)
    free = None if free is None else repeat(free, stage.factors)
    active, peak = x.new_ones(x.shape[:2], dtype=torch.bool), x.new_zeros(x.shape[:2])
    rows = []
    for _ in range(options.most_iterations):
        if backend == "fused":
            from torchdiff.schemes.reverse.cpu_backward import differentiable_step

            new, flow = differentiable_step(y, free, stage)
        elif is_checkpointed(backend) and needs_grad(y, stage.rate):
            new, flow = recomputed(reverse_step, y, free, stage, backend)
        else:
            new, flow = reverse_step(y, free, stage, backend)
        y = new if options.iterations is not None or active.all() else only(active, new, y)
        statistics = {"flow": flow, "entropy": entropy(y, x)} if record else {"flow": flow}
        rows.append({name: value.where(active, math.nan) for name, value in statistics.items()})
        if options.iterations is None:
            peak = peak.maximum(flow)
            active = active & (flow > options.tolerance * peak)
            if not active.any():
                break
    return y, rows


def _in_place(
    x: Tensor, valid: Tensor | None, stage: Stage, options: Options, backend: str, record: bool
) -> _Refined:
    """The kernel's own loop, which visits only where something still flows."""
    results, logs = [], []
    for n, c in itertools.product(range(x.shape[0]), range(x.shape[1])):
        one, inside = x[n, c][None, None], None if valid is None else valid[n, c][None, None]
        y, log = _one_channel(one, inside, stage, options, record)
        results.append(y)
        logs.append(log)
    names, rows = ("flow", "entropy") if record else ("flow",), []
    for step in itertools.zip_longest(*logs, fillvalue=[math.nan] * len(names)):
        statistics = x.new_tensor(step).T.unflatten(1, x.shape[:2])
        rows.append(dict(zip(names, statistics, strict=True)))
    y = results[0] if len(results) == 1 else torch.cat(results)
    return y.reshape(*x.shape[:2], *y.shape[2:]), rows


def _one_channel(
    x: Tensor, valid: Tensor | None, stage: Stage, options: Options, record: bool
) -> tuple[Tensor, list[list[float]]]:
    """The result, and for each iteration its flow and, with `record`, its entropy."""
    y = _split(x, valid, stage, options.start, "fused")
    if not options.most_iterations:
        return y, []
    from torchdiff.schemes.reverse.cpu import FusedReverse

    state, peak, log = FusedReverse(y, _free(valid, stage), stage), 0.0, []
    del y
    for _ in range(options.most_iterations):
        flow = state.step()
        peak = max(peak, flow)
        log.append([flow, float(entropy(state.view()[None, None], x))] if record else [flow])
        if options.iterations is None and flow <= options.tolerance * peak:
            break
    return state.finish(), log
