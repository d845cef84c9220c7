"""Bajla's diffusion, which takes its threshold from the gradients and stops by itself."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchdiff.core.arcs import Arc, neighbourhood, total_weight
from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.edge_stop import conductance
from torchdiff.core.explicit import squared_ratio
from torchdiff.core.image import Image, Spacing, admit, keep, root, scalar
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_backend, concrete, full_precision
from torchdiff.core.stencil import difference, midpoint, unit
from torchdiff.measure.stopping import RelativeSNR
from torchdiff.measure.thresholds import GradientQuantile, gradient_quantile
from torchdiff.schemes.iteration import iterate
from torchdiff.schemes.perona_malik import solve_perona_malik

SCHEMES = ("difference", "central", "roberts", "expanded", "subpixel")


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
    if scheme == "difference" or not image.axes:
        return solve_perona_malik(image, GradientQuantile(quantile, factor=strength), stop, backend)
    backend = choose_backend(backend, image.values, no_kernel_for=f"scheme={scheme!r}")
    grid = _Grid(image, scheme in ("roberts", "subpixel"), backend)
    time_step = 1 / (1 + total_weight(grid.faces))

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        u = keep(grid.valid, now)
        size = grid.gradient(u, norm)
        threshold = scalar(strength, u) * gradient_quantile([(size, grid.counted)], quantile)

        def g(gradient: Tensor) -> Tensor:
            return conductance("exponential", squared_ratio(gradient, threshold))

        moved = u
        for arc, conducts in grid.conductances(scheme, size, g):
            outflow = difference(arc.offset).scatter(conducts * grid.rise(u, arc), backend)
            moved = torch.add(moved, outflow, alpha=-time_step * arc.weight)
        return keep(grid.valid, moved, now), {"threshold": threshold.flatten(1)}

    with full_precision(image.values):
        return iterate(image, step, max_iterations, stop)


class _Grid:
    """Gradients at voxels or at the corners between them, and their way onto the arcs."""

    def __init__(self, image: Image, corners: bool, backend: str) -> None:
        self.lengths, self.corners, self.backend = image.lengths, corners, backend
        self.faces = neighbourhood(image.lengths, 1)
        self.arcs = neighbourhood(image.lengths, len(image.lengths))
        # Padding is masked out: its rim would count as an edge for all the voxels beside it.
        self.counted = image.tissue()
        self.valid = None if concrete(self.counted) and self.counted.all() else self.counted
        for face in self.faces if corners else ():
            self.counted = difference(face.offset).covered(self.counted)
        self.whole = None if self.valid is None else self.counted

    def rise(self, u: Tensor, arc: Arc) -> Tensor:
        stencil = difference(arc.offset)
        return keep(stencil.covered(self.valid), stencil.gather(u, self.backend))

    def gradient(self, u: Tensor, norm: str) -> Tensor:
        if self.corners:  # Roberts: the diagonals through each corner
            arcs = [arc for arc in self.arcs if sum(map(abs, arc.offset)) == len(self.faces)]
            slopes = (keep(self.whole, self.rise(u, arc)) / arc.length for arc in arcs)
        else:
            arcs = list(self.faces)
            slopes = (
                midpoint(arc.offset).scatter(self.rise(u, arc), self.backend) / arc.length
                for arc in arcs
            )
        terms = (slope.abs() if norm == "absolute" else slope * slope for slope in slopes)
        total = sum(terms, next(terms)) * (len(self.faces) / len(arcs))
        return total if norm == "absolute" else root(total)

    def _onto(self, arc: Arc, at_corners: Tensor) -> Tensor:
        """The mean over the corners beside an arc, with 0 for those outside the image."""
        for axis, (step, length) in enumerate(zip(arc.offset, self.lengths, strict=True)):
            if not step and length < math.inf:
                across = midpoint(unit(axis, len(self.lengths)))
                at_corners = across.scatter(at_corners, self.backend)
        return at_corners

    def conductances(
        self, scheme: str, size: Tensor, g: Callable[[Tensor], Tensor]
    ) -> Iterator[tuple[Arc, Tensor]]:
        if scheme == "central":
            yield from ((a, g(midpoint(a.offset).gather(size, self.backend))) for a in self.faces)
        elif scheme == "expanded":
            ends = g(size)
            yield from ((a, midpoint(a.offset).gather(ends, self.backend)) for a in self.faces)
        elif scheme == "roberts":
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
