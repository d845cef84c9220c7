"""One call of Bajla's diffusion: a threshold and a step in turn, until the stop rule ends it."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood
from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.image import Image, Spacing, checked_image, is_map, scalar
from torchdiff.core.memory import recycling
from torchdiff.core.runtime import (
    choose_backend,
    concrete,
    full_precision,
    recomputed_if_checkpointed,
    recomputed_if_eager,
)
from torchdiff.core.solution import Solution
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.measure.quantile import streamed_quantile
from torchdiff.measure.stopping import RelativeSNR
from torchdiff.measure.thresholds import face_gradients, gradient_quantile
from torchdiff.schemes.adaptive.equations import Grid, Scheme
from torchdiff.solvers.explicit.equations import Network, Step
from torchdiff.solvers.explicit.run import advance
from torchdiff.solvers.iteration import iterate, stacked
from torchdiff.solvers.passes import Slab, SlabbedVolume, step_in_slabs

SCHEMES = ("difference", "central", "roberts", "expanded", "subpixel")
_SPARE = 3  # planes: one for the step, one for the gradient, one for the test of padding


class Options(NamedTuple):
    """The options of `AdaptiveDiffusion`."""

    scheme: str
    quantile: float
    tolerance: float
    norm: str
    normalised: bool
    max_iterations: int
    strength: Scalar

    def check(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)
        check_range("quantile", self.quantile, most=1)
        check_choice("norm", self.norm, ("absolute", "euclidean"))
        check_range("strength", self.strength)
        self.stop_rule()  # which checks its own

    def stop_rule(self) -> RelativeSNR:
        return RelativeSNR(
            self.tolerance, normalised=self.normalised, max_iterations=self.max_iterations
        )


@recycling
def solve(image: Image, options: Options, backend: str) -> Solution:
    options.check()
    u, stop = image.values, options.stop_rule()

    def stay(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        return now.clone(), {"threshold": now.new_zeros(u.shape[:2])}

    if not image.axes:
        return iterate(image, stay, 1, stop)
    iteration = _Iteration(image, image.tissue(), options, backend)

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        level = gradient_quantile(iteration.sizes(now), options.quantile)
        threshold = scalar(options.strength, u) * level
        return iteration.step(now, threshold), {"threshold": threshold.flatten(1)}

    with full_precision(u):
        return iterate(image, step, options.max_iterations, stop)


def solve_in_passes(
    volume: SlabbedVolume, spacing: Spacing, options: Options, backend: str
) -> dict[str, Tensor]:
    """Run `solve` on a volume in slabs, with two passes for each quantile and one for each step."""
    sources = (slab.source.nan_to_num(math.inf, neginf=math.inf) for slab in volume.slabs(0))
    least = min(float(source.min()) for source in sources)

    def iteration(slab: Slab) -> _Iteration:
        image = checked_image(slab.source, spacing)
        return _Iteration(image, image.tissue(least), options, backend)

    def gradients() -> Iterator[np.ndarray]:
        for slab in volume.slabs(_SPARE):
            for size in iteration(slab).sizes(slab.current):
                own = size[..., slab.own].numpy()
                yield own[own > 0]

    def step(level: float, slab: Slab) -> Tensor:
        return iteration(slab).step(slab.current, torch.full((1,) * slab.current.ndim, level))

    rows, stop = [], options.stop_rule()
    for _ in range(options.max_iterations):
        level = float(options.strength) * streamed_quantile(gradients, options.quantile)
        statistics = step_in_slabs(volume, _SPARE, functools.partial(step, level))
        rows.append(statistics | {"threshold": torch.tensor([[level]])})
        if stop.is_reached(rows):
            break
    return stacked(rows)


class _Iteration:
    """The two halves of an iteration, on the backend that suits them."""

    def __init__(self, image: Image, tissue: Tensor, options: Options, backend: str) -> None:
        self.image, self.scheme = image, Scheme(options.scheme, options.norm, image.lengths)
        self.backend = choose_backend(backend, image.values)
        # Padding is masked out: its rim would count as an edge for all the voxels beside it.
        self.valid = None if concrete(tissue) and tissue.all() else tissue

    def sizes(self, now: Tensor) -> list[Tensor]:
        """The gradient magnitude G. It is 0 or NaN where it does not count."""
        now, lengths = now.detach(), self.image.lengths
        if self.scheme.name == "difference":
            return face_gradients(now, self.valid, lengths, self.backend)
        if self.backend == "fused" and concrete(now):
            from torchdiff.schemes.adaptive import cpu

            return [cpu.size(self.scheme, now, self.valid)]
        return [Grid(self.scheme, self.valid, self.backend).size(now)]

    def step(self, now: Tensor, threshold: Tensor) -> Tensor:
        scheme, backend = self.scheme, self.backend
        if scheme.name == "difference":
            network = Network(neighbourhood(scheme.lengths, 1), "exponential", coupled=False)
            image, steps = self.image.with_values(now), [Step(1.0, scheme.time_step)]
            return advance(image, now, threshold, steps, network, backend)

        def plain(u: Tensor, valid: Tensor | None, level: Tensor) -> Tensor:
            return Grid(scheme, valid, backend).step(u, level)

        values = (now, self.valid, threshold)
        if backend == "fused" and concrete(*values) and not is_map(threshold):
            from torchdiff.schemes.adaptive import cpu

            fused = functools.partial(cpu.step, scheme)
            return custom_autograd(fused, lambda *given: [plain(*given)], 2, *values)[0]
        return (
            recomputed_if_eager(plain, *values)
            if backend == "fused"
            else recomputed_if_checkpointed(backend, plain, *values)
        )
