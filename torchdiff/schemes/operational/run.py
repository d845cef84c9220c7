"""One call of the operational filter: the searches, and then the steps."""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.edge_stop import EDGE_STOPS
from torchdiff.core.image import Image, Spacing, checked_image, keep, per_channel, scalar
from torchdiff.core.runtime import choose_backend, full_precision
from torchdiff.core.solution import Solution
from torchdiff.measure.noise.estimates import Sigma, noise_level
from torchdiff.schemes.operational.equations import (
    MOST_DECAY,
    gamma_schedule,
    network_of,
    paper_decay,
    time_step_of,
)
from torchdiff.solvers.explicit.equations import Network, Step
from torchdiff.solvers.explicit.run import advance
from torchdiff.solvers.iteration import iterate, stacked
from torchdiff.solvers.passes import Slab, SlabbedVolume, step_in_slabs

_SAMPLE_SIDE = 48  # the side of the blocks that are searched, in a volume that is not in memory


class Options(NamedTuple):
    """The options of `OperationalDiffusion`."""

    aggressiveness: Scalar
    edge_stop: str
    decay: Scalar | str
    strength: Scalar

    def check(self) -> None:
        check_range("aggressiveness", self.aggressiveness, zero=True, most=1)
        check_choice("edge_stop", self.edge_stop, EDGE_STOPS)
        check_range("strength", self.strength)
        if isinstance(self.decay, str):
            check_choice("decay", self.decay, ["paper"])
        else:
            check_range("decay", self.decay, zero=True, most=MOST_DECAY)


def solve(
    image: Image, sigma: Sigma | None, options: Options, backend: str, *, curves: bool = False
) -> Solution:
    u, backend = image.values, choose_backend(backend, image.values)
    if not len(u):
        return Solution(u.clone().to(image.dtype), u.new_zeros(0, dtype=torch.long))
    network, peak = network_of(image, options.edge_stop), EDGE_STOPS[options.edge_stop].peak
    decay = paper_decay(network, peak) if isinstance(options.decay, str) else options.decay
    with full_precision(u):
        details = _surveys(image, sigma, network, curves)
    edge, planar = details["edge_gamma"], details["planar_gamma"]
    gammas, counts = gamma_schedule(
        edge, planar, scalar(options.aggressiveness, u), scalar(decay, u)
    )
    steps = [Step(1.0, time_step_of(network))]

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        threshold, going = gammas[index] * (scalar(options.strength, u) / peak), counts > index
        scale = per_channel("kappa", threshold, u)
        new = advance(image.with_values(now), u, scale, steps, network, backend)
        new = new if going.all() else new.where(going.reshape(scale.shape), now)
        statistics = {"gamma": gammas[index], "threshold": threshold}
        return new, {name: value.where(going, math.nan) for name, value in statistics.items()}

    with full_precision(u):
        solution = iterate(image, step, len(gammas), counts.amax(1))
    return dataclasses.replace(solution, details=details)


def solve_in_passes(
    volume: SlabbedVolume, spacing: Spacing, sigma: Tensor, options: Options, backend: str
) -> dict[str, Tensor]:
    """Run `solve` on a volume in slabs, with thresholds from blocks sampled all over it."""
    sample = checked_image(volume.sample(_SAMPLE_SIDE), spacing)
    network = network_of(sample, options.edge_stop)
    steps = [Step(1.0, time_step_of(network))]

    def step(threshold: float, slab: Slab) -> Tensor:
        image = checked_image(slab.current, spacing)
        u = image.values
        return advance(image, u, threshold, steps, network, choose_backend(backend, u))

    rows = []
    for threshold in solve(sample, sigma.median(), options, backend).history["threshold"]:
        statistics = step_in_slabs(volume, 1, functools.partial(step, float(threshold)))
        rows.append(statistics | {"threshold": threshold})
    return stacked(rows)


@torch.no_grad()
def _surveys(
    image: Image, sigma: Sigma | None, network: Network, curves: bool
) -> dict[str, Tensor]:
    """Each field of `Survey`, for all samples and channels."""
    # SciPy's filters are slow to import.
    from torchdiff.schemes.operational.search import Survey, survey

    u = image.values
    levels = noise_level(image, sigma).flatten(2).median(2).values.expand(u.shape[:2])
    tensors = (keep(image.valid(), u, math.nan), image.tissue(), levels)
    channels = zip(*[tensor.flatten(0, 1).numpy(force=True) for tensor in tensors], strict=True)
    found = [
        survey(values, tissue, image.lengths, float(level), network, curves)
        for values, tissue, level in channels
    ]
    fields = {}
    for name in Survey._fields:
        value = torch.stack([getattr(each, name) for each in found]).unflatten(0, u.shape[:2])
        fields[name] = value.to(u) if value.is_floating_point() else value.to(u.device)
    return fields
