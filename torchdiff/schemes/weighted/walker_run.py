"""One call of the random walker."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar, check_count
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.image import Image, aligned, keep
from torchdiff.core.piecewise import piecewise
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import concrete, is_fake
from torchdiff.core.solution import Solution
from torchdiff.core.subclasses import plain
from torchdiff.schemes.weighted import run
from torchdiff.schemes.weighted.conductances import check_edges, face_weights
from torchdiff.solvers.conjugate.equations import Problem
from torchdiff.solvers.conjugate.run import Method

_LOST = "are reached by no seed, and get equal probabilities: add a seed to each closed region"


class Options(NamedTuple):
    """The options of `RandomWalker`."""

    kappa: Scalar | Rule
    edge_stop: EdgeStopLike
    floor: float
    labels: int | None
    iterations: int | None
    tolerance: float | None
    gradient: str

    @property
    def method(self) -> Method:
        return Method(self.iterations, self.tolerance, self.gradient)

    def check(self) -> None:
        check_edges(self.kappa, self.edge_stop, self.floor)
        if self.labels is not None:
            check_count("labels", self.labels, least=1)
        self.method.check()


def checked_seeds(seeds: Any, x: Tensor) -> Tensor:
    """The seeds with as many axes as x, and one channel. They may lack the channel axis."""
    seeds = torch.as_tensor(plain(seeds), device=x.device)
    if seeds.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch cannot compare these
        seeds = seeds.long()
    if seeds.ndim == x.ndim - 1:
        seeds = seeds.unsqueeze(1)
    if seeds.ndim == x.ndim and seeds.shape[1] != 1:
        raise ValueError(
            f"seeds has {seeds.shape[1]} channels: give one, with 0 for an unlabelled voxel and "
            "1, 2, ... for the labels."
        )
    return aligned("seeds", seeds.detach(), x).expand(x.shape[0], 1, *x.shape[2:])


def label_numbers(seeds: Tensor, labels: int | None) -> Tensor:
    """The labels 1, 2, ... up to `labels` or the largest seed, as a tensor that a graph can
    carry."""
    if labels is not None:
        return torch.arange(1, labels + 1, device=seeds.device)
    is_compiled = torch.compiler.is_compiling()
    has_no_values = seeds.is_meta or (not is_compiled and is_fake(seeds))
    if torch.jit.is_tracing() or not seeds.numel() or has_no_values:
        raise ValueError(
            "the number of labels cannot be read from these seeds, which are empty or are being "
            "traced: give it, as in RandomWalker(labels=3)."
        )
    largest = seeds.max().nan_to_num(1, 1).long().item()
    if is_compiled:
        torch._check(largest >= 1)
    elif largest < 1:
        raise ValueError(
            "there are no seeds: mark some voxels with 1, 2, ..., and the rest with 0."
        )
    return torch.arange(1, largest + 1, device=seeds.device)


def walk(
    image: Image,
    seeds: Tensor,
    numbers: Tensor,
    conductance: Any,
    method: Method,
    backend: str,
    record: bool,
) -> Solution:
    """The probability that a walker from each voxel first meets a seed of each label.

    The image gives only its spacing, its type and its valid voxels. The probabilities sum to 1,
    so the last label of each sample needs no solve.
    """
    x, valid = image.values, run.valid_voxels(image)
    valid = None if valid is None else valid.all(1, keepdim=True)
    if getattr(conductance, "ndim", 0) > x.ndim:
        raise ValueError("all labels share one conductance: give it the shape (N, axes, *spatial).")
    faces = face_weights(image.with_values(x.narrow(1, 0, 1)), conductance, 1.0, valid)
    labels = len(numbers) if torch.jit.is_tracing() else numbers.shape[0]
    marks, is_seed = _one_hot(seeds, numbers, valid)
    is_present = marks.view(torch.uint8) if concrete(marks) else marks.to(torch.uint8)
    is_present = is_present.amax(tuple(range(2, x.ndim)), keepdim=True).long()
    count = is_present.sum(1, keepdim=True)
    is_last = (is_present > 0) & (is_present.cumsum(1) == count)
    # A sample without seeds could belong to any label.
    is_possible = ((is_present > 0) | (count == 0)).to(x.dtype)
    equal = is_possible / is_possible.sum(1, keepdim=True)

    marks = (marks & is_last.logical_not()).narrow(1, 0, torch.sym_max(labels - 1, 1))
    problem = Problem(faces, piecewise(lambda s: _held(s, x), is_seed), marks)
    y, solved, convergence = run.solve(problem, image, valid, method, backend, record, _LOST)

    def completed(y: Tensor, solved: Tensor | None, valid: Tensor | None) -> Tensor:
        p = F.pad(y, [0, 0] * (y.ndim - 2) + [0, labels - y.shape[1]])
        # Before it has converged, a probability may lie a little below 0.
        p = torch.addcmul(p, is_last.to(y.dtype), 1 - y.sum(1, keepdim=True)).clamp_min(0)
        p = torch.addcmul(p, (count == 0).to(y.dtype), equal)
        return keep(valid, keep(solved, p / p.sum(1, keepdim=True), equal))

    result = piecewise(completed, y, solved, valid).to(image.dtype)
    convergence = convergence._replace(residuals=convergence.residuals.amax(2))
    return run.solution_of(result, convergence, method, record)


def _one_hot(seeds: Tensor, numbers: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The valid seeds of each label, and those of any."""
    seeds = seeds if valid is None else seeds * valid
    labels = numbers.shape[0]
    numbers = numbers.reshape(labels, *[1] * (seeds.ndim - 2))
    if concrete(seeds):  # in the seeds' own type, since a comparison would convert them all
        _check_values(seeds, labels)
        numbers = numbers.to(seeds.dtype) if labels < 128 and seeds.dtype != torch.bool else numbers
    return piecewise(lambda part: part == numbers, seeds), piecewise(lambda part: part > 0, seeds)


def _check_values(seeds: Tensor, labels: int) -> None:
    if not seeds.numel():
        return
    least, largest = (float(each) for each in torch.aminmax(seeds))
    if seeds.is_floating_point() and seeds.frac().any():
        raise ValueError("seeds holds fractions or NaN: resample labels by nearest neighbours.")
    if least < 0:
        raise ValueError(
            f"seeds holds {least:g}: use 0 for an unlabelled voxel, and mask= to leave one out."
        )
    if largest > labels:
        raise ValueError(f"seeds holds {largest:g}, but labels={labels}: raise that, or unset it.")


def _held(is_seed: Tensor, like: Tensor) -> Tensor:
    """A mass that holds the seeds fixed, and marks all other voxels as unknown."""
    return torch.where(is_seed, math.inf, like.new_zeros(()))
