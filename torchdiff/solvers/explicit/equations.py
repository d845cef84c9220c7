"""Explicit diffusion steps as tensor operations: the definition that the fused kernels follow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.arcs import Arc
from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import EdgeStopLike, conductance, squared_ratio
from torchdiff.core.image import Image, is_map, keep
from torchdiff.core.stencil import difference, midpoint, unit

PASS_VARIANCE = 2 / 3
"""The variance of [1/3, 1/3, 1/3], the widest blur that one pass of three taps may make."""


class Network(NamedTuple):
    """What stays the same from step to step."""

    arcs: tuple[Arc, ...]
    edge_stop: EdgeStopLike
    alpha: float = 1.0
    coupled: bool = True
    leading: int = 0
    """If not 0, this many leading channels set g for all the channels, which must be coupled."""


class Step(NamedTuple):
    """What may change from step to step."""

    factor: Scalar
    """The threshold, as a multiple of the call's `scale`."""
    time_step: Scalar
    fidelity_weight: Scalar = 0.0
    """The data-fidelity weight of one step: the time step times the layer's `fidelity`."""
    blur: Scalar = 0.0
    """The outer weight w of each presmoothing pass [w, 1 - 2w, w], along the finest axis."""
    passes: int = 0


def blur_passes(variance: float) -> int:
    return math.ceil(variance / PASS_VARIANCE - 1e-6) if variance > 1e-6 else int(variance > 0)


def blur_arcs(lengths: tuple[float, ...], passes: int) -> list[Arc]:
    """The arcs of presmoothing: linear diffusion along one axis after another, which obeys
    masks."""
    return [
        Arc(unit(axis, len(lengths)), 1 / (h * h), h)
        for axis, h in enumerate(lengths)
        if h < math.inf
    ] * passes


def has_fidelity(step: Step) -> bool:
    return isinstance(step.fidelity_weight, Tensor) or step.fidelity_weight != 0


def advance(
    image: Image,
    source: Tensor,
    scale: Scalar,
    steps: Sequence[Step],
    network: Network,
    backend: str,
) -> Tensor:
    """Take `steps` from `image`, with thresholds of `step.factor * scale`."""
    valid = image.valid()
    u, source = keep(valid, image.values), keep(valid, source)
    for step in steps:
        blurred = u
        for arc in blur_arcs(image.lengths, step.passes):
            stencil = difference(arc.offset)
            flux = keep(stencil.covered(valid), stencil.gather(blurred, backend))
            blurred = blurred - stencil.scatter(flux * (step.blur * arc.weight), backend)
        outflow = _outflow(u, blurred, valid, step.factor * scale, network, backend)
        moved = u - step.time_step * outflow
        u = moved + step.fidelity_weight * (source - u) if has_fidelity(step) else moved
    return keep(valid, u, image.values)


def _outflow(
    u: Tensor,
    blurred: Tensor,
    valid: Tensor | None,
    threshold: Scalar,
    network: Network,
    backend: str,
) -> Tensor:
    total = torch.zeros_like(u)
    for arc in network.arcs:
        stencil = difference(arc.offset)
        is_open = stencil.covered(valid)
        rise = keep(is_open, stencil.gather(u, backend))
        seen = rise if blurred is u else keep(is_open, stencil.gather(blurred, backend))
        on_arc = threshold
        if isinstance(threshold, Tensor) and is_map(threshold):
            on_arc = midpoint(arc.offset).gather(threshold.expand_as(u), backend)
        r = squared_ratio(seen, on_arc * arc.length)
        if network.leading:
            r = r.narrow(1, 0, network.leading)
        if network.coupled and u.shape[1] > 1:
            r = r.sum(1, keepdim=True)
        flux = conductance(network.edge_stop, r, network.alpha) * rise
        total = torch.add(total, stencil.scatter(flux, backend), alpha=arc.weight)
    return total
