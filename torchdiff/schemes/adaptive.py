"""Bajla's diffusion, which takes its threshold from the gradients and stops by itself."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.arcs import Arc, neighbourhood, total_weight
from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.disk import DiskVolume, Slab
from torchdiff.core.edge_stop import conductance
from torchdiff.core.explicit import Network, Step, squared_ratio
from torchdiff.core.image import Image, Spacing, admit, keep, root, scalar
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_backend, concrete, full_precision
from torchdiff.core.stencil import difference, midpoint, unit
from torchdiff.kernels.explicit import advance
from torchdiff.measure.quantile import streamed_quantile
from torchdiff.measure.stopping import RelativeSNR
from torchdiff.measure.thresholds import face_gradients, gradient_quantile
from torchdiff.schemes.iteration import iterate, stacked, step_on_disk

SCHEMES = ("difference", "central", "roberts", "expanded", "subpixel")
_SPARE = 3  # planes: one for the step, one for the gradient, one for the test of padding


def adaptive_diffusion(
    x: Tensor,
    *,
    scheme: str = "subpixel",
    quantile: float = 0.9,
    tolerance: float = 0.08,
    norm: str = "absolute",
    normalised: bool = False,
    max_iterations: int = 50,
    strength: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`AdaptiveDiffusion` as a function."""
    options = (scheme, quantile, tolerance, norm, normalised, max_iterations, strength)
    return _solve(admit(x, spacing, mask), backend, *options).image


class AdaptiveDiffusion(Layer):
    """Diffusion with g = exp(-(G / K)^2), where K is a quantile of the gradient's size G.

    K is taken anew at each iteration, for each channel, and `RelativeSNR` ends the run. The
    noise level plays no part, so a nearly clean image is smoothed as much as a noisy one.

    Args:
        scheme: Where G is measured and how it reaches the arcs: ``"difference"``,
            ``"central"``, ``"roberts"``, ``"expanded"`` or ``"subpixel"``.
        quantile: The share of non-zero gradients below K; raise it to smooth more.
        tolerance: As for `RelativeSNR`; raise it to stop sooner.
        norm: G is the ``"absolute"`` sum of the slopes, or their ``"euclidean"`` length.
        normalised: As for `RelativeSNR`.
        max_iterations: The cap.
        strength: Multiplies K.
        learn: ``"strength"``, or True.
        backend: ``"auto"``, ``"shift"`` or ``"conv"``; ``"fused"`` for ``"difference"``.

    >>> from torchdiff.phantoms import add_noise, tissue_phantom
    >>> solution = AdaptiveDiffusion().solve(add_noise(tissue_phantom((96, 128)), 5.0, seed=0))
    >>> bool(solution.history["threshold"][-1] < solution.history["threshold"][0])
    True
    """

    def __init__(
        self,
        *,
        scheme: str = "subpixel",
        quantile: float = 0.9,
        tolerance: float = 0.08,
        norm: str = "absolute",
        normalised: bool = False,
        max_iterations: int = 50,
        strength: Scalar = 1.0,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        _check(scheme, quantile, norm, strength)
        RelativeSNR(tolerance, max_iterations=max_iterations)
        options = {
            "scheme": scheme, "quantile": quantile, "tolerance": tolerance, "norm": norm,
            "normalised": normalised, "max_iterations": max_iterations, "strength": strength,
        }  # fmt: skip
        super().__init__(options, {"strength": Positive()}, learn, backend)

    def forward(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Tensor:
        """Filter x."""
        return self.solve(x, spacing=spacing, mask=mask).image

    def solve(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Solution:
        """As a call, with K as ``threshold``, R as ``relative_snr`` and T_SNR as ``total_snr``."""
        return _solve(admit(x, spacing, mask), self.backend, **self._values())

    def _solve_on_disk(
        self, volume: DiskVolume, spacing: Spacing, sigma: Tensor
    ) -> dict[str, Tensor]:
        """As `solve`, with three passes an iteration; returns the history."""
        options = self._values()
        stop = RelativeSNR(options["tolerance"], normalised=options["normalised"])
        least = min(
            float(slab.source.nan_to_num(math.inf, neginf=math.inf).min())
            for slab in volume.slabs(0)
        )

        def grid(slab: Slab) -> _Grid:
            image = admit(slab.source, spacing)
            return _Grid(
                image, image.tissue(least), options["scheme"], options["norm"], self.backend
            )

        def gradients() -> Iterator[np.ndarray]:
            for slab in volume.slabs(_SPARE):
                for size, counted in grid(slab).sizes(slab.current):
                    yield size[..., slab.own][(counted & (size > 0))[..., slab.own]].numpy()

        def step(threshold: Tensor, slab: Slab) -> Tensor:
            each = grid(slab)
            return each.step(slab.current, each.sizes(slab.current)[0][0], threshold)

        rows: list[dict[str, Tensor]] = []
        while len(rows) < options["max_iterations"] and not (rows and stop._reached(rows)):
            level = float(options["strength"]) * streamed_quantile(gradients, options["quantile"])
            figures = step_on_disk(
                volume, _SPARE, functools.partial(step, torch.full((1,) * 5, level))
            )
            rows.append(figures | {"threshold": torch.tensor([[level]])})
        return stacked(rows)


def _check(scheme: str, quantile: float, norm: str, strength: Scalar) -> None:
    check_choice("scheme", scheme, SCHEMES)
    check_range("quantile", quantile, most=1)
    check_choice("norm", norm, ("absolute", "euclidean"))
    check_range("strength", strength)


def _solve(
    image: Image, backend: str, scheme: str, quantile: float, tolerance: float, norm: str,
    normalised: bool, max_iterations: int, strength: Scalar,
) -> Solution:  # fmt: skip
    _check(scheme, quantile, norm, strength)
    stop = RelativeSNR(tolerance, normalised=normalised, max_iterations=max_iterations)
    u = image.values
    if not image.axes:
        return iterate(
            image,
            lambda index, now: (now.clone(), {"threshold": now.new_zeros(u.shape[:2])}),
            1,
            stop,
        )
    grid = _Grid(image, image.tissue(), scheme, norm, backend)

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        sizes = grid.sizes(now)
        threshold = scalar(strength, u) * gradient_quantile(sizes, quantile)
        return grid.step(now, sizes[0][0], threshold), {"threshold": threshold.flatten(1)}

    with full_precision(u):
        return iterate(image, step, max_iterations, stop)


class _Grid:
    """Gradients on arcs, at voxels or at the corners between them, and the step that they steer."""

    def __init__(self, image: Image, tissue: Tensor, scheme: str, norm: str, backend: str) -> None:
        self.image, self.lengths, self.scheme, self.norm = image, image.lengths, scheme, norm
        lacking = None if scheme == "difference" else f"scheme={scheme!r}"
        self.backend = choose_backend(backend, image.values, no_kernel_for=lacking)
        self.frugal = backend == "auto"
        self.corners, self.faces = (
            scheme in ("roberts", "subpixel"),
            neighbourhood(image.lengths, 1),
        )
        self.arcs = neighbourhood(image.lengths, len(image.lengths))
        # Padding is masked out: its rim would count as an edge for all the voxels beside it.
        self.counted = tissue
        self.valid = None if concrete(tissue) and tissue.all() else tissue
        for face in self.faces if self.corners else ():
            self.counted = difference(face.offset).covered(self.counted)
        self.whole = None if self.valid is None else self.counted

    def sizes(self, now: Tensor) -> list[tuple[Tensor, Tensor]]:
        """G, and where it counts."""
        if self.scheme == "difference":
            return face_gradients(now, self.counted, self.lengths)
        return [(self.gradient(keep(self.valid, now)), self.counted)]

    def step(self, now: Tensor, size: Tensor, threshold: Tensor) -> Tensor:
        time_step = 1 / (1 + total_weight(self.faces))
        if self.scheme == "difference":
            network = Network(self.faces, "exponential", coupled=False)
            image = Image(now, *self.image[1:])
            return advance(
                image,
                now,
                threshold,
                [Step(1.0, time_step)],
                network,
                self.backend,
                frugal=self.frugal,
            )

        def g(gradient: Tensor) -> Tensor:
            return conductance("exponential", squared_ratio(gradient, threshold))

        moved = u = keep(self.valid, now)
        for arc, conducts in self.conductances(size, g):
            outflow = difference(arc.offset).scatter(conducts * self.rise(u, arc), self.backend)
            moved = torch.add(moved, outflow, alpha=-time_step * arc.weight)
        return keep(self.valid, moved, now)

    def rise(self, u: Tensor, arc: Arc) -> Tensor:
        stencil = difference(arc.offset)
        return keep(stencil.covered(self.valid), stencil.gather(u, self.backend))

    def gradient(self, u: Tensor) -> Tensor:
        if self.corners:  # Roberts: the diagonals through each corner
            arcs = [arc for arc in self.arcs if sum(map(abs, arc.offset)) == len(self.faces)]
            slopes = (keep(self.whole, self.rise(u, arc)) / arc.length for arc in arcs)
        else:
            arcs = list(self.faces)
            slopes = (
                midpoint(arc.offset).scatter(self.rise(u, arc), self.backend) / arc.length
                for arc in arcs
            )
        terms = (slope.abs() if self.norm == "absolute" else slope * slope for slope in slopes)
        total = sum(terms, next(terms)) * (len(self.faces) / len(arcs))
        return total if self.norm == "absolute" else root(total)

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
        if self.scheme == "central":
            yield from ((a, g(midpoint(a.offset).gather(size, self.backend))) for a in self.faces)
        elif self.scheme == "expanded":
            ends = g(size)
            yield from ((a, midpoint(a.offset).gather(ends, self.backend)) for a in self.faces)
        elif self.scheme == "roberts":
            present = keep(self.whole, torch.ones_like(size))
            for arc in self.faces:
                share = self._onto(arc, present)
                yield arc, g(self._onto(arc, size) / share.clamp_min(0.25)) * (share > 0)
        else:
            # A voxel moves towards the mean of the block around each of its corners. Written out,
            # that is a flux along every arc of the block; a coarser axis has a smaller share.
            corners = keep(self.whole, g(size))
            for arc in self.arcs:
                shares = [
                    0.25 / h**2 if step else 1 - 0.5 / h**2
                    for step, h in zip(arc.offset, self.lengths, strict=True)
                ]
                yield arc._replace(weight=4 * math.prod(shares)), self._onto(arc, corners)
