"""Bajla's four schemes that look beyond an arc's own ends, as tensor operations."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.arcs import Arc, neighbourhood, total_weight
from torchdiff.core.edge_stop import conductance, squared_ratio
from torchdiff.core.image import keep, root
from torchdiff.core.stencil import difference, midpoint, unit


class Scheme(NamedTuple):
    name: str
    norm: str
    lengths: tuple[float, ...]

    @property
    def corners(self) -> bool:
        """Whether G lies at the corners between voxels."""
        return self.name in ("roberts", "subpixel")

    @property
    def time_step(self) -> float:
        return 1 / (1 + total_weight(neighbourhood(self.lengths, 1)))


class Grid:
    """Gradients at voxels or at the corners between them, and the step that they steer."""

    def __init__(self, scheme: Scheme, valid: Tensor | None, backend: str) -> None:
        self.scheme, self.lengths, self.valid, self.backend = scheme, scheme.lengths, valid, backend
        self.faces = neighbourhood(self.lengths, 1)
        self.arcs = neighbourhood(self.lengths, len(self.lengths))
        self.whole = valid
        for face in self.faces if scheme.corners else ():
            self.whole = difference(face.offset).covered(self.whole)

    def size(self, now: Tensor) -> Tensor:
        """The gradient magnitude G, which is 0 at an invalid voxel and at its corners."""
        return self.gradient(keep(self.valid, now))

    def step(self, now: Tensor, threshold: Tensor) -> Tensor:
        def g(gradient: Tensor) -> Tensor:
            return conductance("exponential", squared_ratio(gradient, threshold))

        moved = u = keep(self.valid, now)
        for arc, conducts in self.conductances(self.gradient(u), g):
            outflow = difference(arc.offset).scatter(conducts * self.rise(u, arc), self.backend)
            moved = torch.add(moved, outflow, alpha=-self.scheme.time_step * arc.weight)
        return keep(self.valid, moved, now)

    def rise(self, u: Tensor, arc: Arc) -> Tensor:
        stencil = difference(arc.offset)
        return keep(stencil.covered(self.valid), stencil.gather(u, self.backend))

    def gradient(self, u: Tensor) -> Tensor:
        if self.scheme.corners:  # Roberts: the diagonals through each corner
            arcs = [arc for arc in self.arcs if sum(map(abs, arc.offset)) == len(self.faces)]
            slopes = (keep(self.whole, self.rise(u, arc)) / arc.length for arc in arcs)
        else:
            arcs = list(self.faces)
            slopes = (
                midpoint(arc.offset).scatter(self.rise(u, arc), self.backend) / arc.length
                for arc in arcs
            )
        terms = (
            slope.abs() if self.scheme.norm == "absolute" else slope * slope for slope in slopes
        )
        total = sum(terms, next(terms)) * (len(self.faces) / len(arcs))
        return total if self.scheme.norm == "absolute" else root(total)

    def _onto(self, arc: Arc, at_corners: Tensor) -> Tensor:
        """The mean over the corners beside an arc, with 0 for those outside the image."""
        for axis, (step, length) in enumerate(zip(arc.offset, self.lengths, strict=True)):
            if not step and length < math.inf:
                across = midpoint(unit(axis, len(self.lengths)))
                at_corners = across.scatter(at_corners, self.backend)
        return at_corners

    def conductances(
        self, size: Tensor, g: Callable[[Tensor], Tensor]
    ) -> Iterator[tuple[Arc, Tensor]]:
        if self.scheme.name == "central":
            yield from ((a, g(midpoint(a.offset).gather(size, self.backend))) for a in self.faces)
        elif self.scheme.name == "expanded":
            ends = g(size)
            yield from ((a, midpoint(a.offset).gather(ends, self.backend)) for a in self.faces)
        elif self.scheme.name == "roberts":
            present = keep(self.whole, torch.ones_like(size))
            for arc in self.faces:
                fraction = self._onto(arc, present)
                yield arc, g(self._onto(arc, size) / fraction.clamp_min(0.25)) * (fraction > 0)
        else:
            # A voxel moves towards the mean of the block around each of its corners. Written out,
            # that is a flux along every arc of the block; a coarser axis has a smaller weight.
            corners = keep(self.whole, g(size))
            for arc in self.arcs:
                fractions = [
                    0.25 / h**2 if step else 1 - 0.5 / h**2
                    for step, h in zip(arc.offset, self.lengths, strict=True)
                ]
                yield arc._replace(weight=4 * math.prod(fractions)), self._onto(arc, corners)
