"""Bajla's diffusion, which takes its threshold from the gradients and stops by itself."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood
from torchdiff.core.bajla import Grid, Scheme
from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.disk import DiskVolume, Slab
from torchdiff.core.explicit import Network, Step, is_map
from torchdiff.core.image import Image, Spacing, admit, scalar
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.memory import recycling
from torchdiff.core.ranges import Positive
from torchdiff.core.runtime import choose_backend, concrete, full_precision, needs_grad, recomputed
from torchdiff.kernels.explicit import advance
from torchdiff.kernels.standin import stand_in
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
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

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

        def grid(slab: Slab) -> _Iteration:
            image = admit(slab.source, spacing)
            return _Iteration(
                image, image.tissue(least), options["scheme"], options["norm"], self.backend
            )

        def gradients() -> Iterator[np.ndarray]:
            for slab in volume.slabs(_SPARE):
                for size in grid(slab).sizes(slab.current):
                    own = size[..., slab.own].numpy()
                    yield own[own > 0]

        def step(threshold: Tensor, slab: Slab) -> Tensor:
            return grid(slab).step(slab.current, threshold)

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


@recycling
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
    grid = _Iteration(image, image.tissue(), scheme, norm, backend)

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        threshold = scalar(strength, u) * gradient_quantile(grid.sizes(now), quantile)
        return grid.step(now, threshold), {"threshold": threshold.flatten(1)}

    with full_precision(u):
        return iterate(image, step, max_iterations, stop)


class _Iteration:
    """The two halves of an iteration, on the backend that suits them."""

    def __init__(self, image: Image, tissue: Tensor, scheme: str, norm: str, backend: str) -> None:
        self.image, self.scheme = image, Scheme(scheme, norm, image.lengths)
        self.backend, self.frugal = choose_backend(backend, image.values), backend == "auto"
        # Padding is masked out: its rim would count as an edge for all the voxels beside it.
        self.valid = None if concrete(tissue) and tissue.all() else tissue

    def sizes(self, now: Tensor) -> list[Tensor]:
        """G; it is not above 0 where it does not count."""
        now, lengths = now.detach(), self.image.lengths
        if self.scheme.name == "difference":
            return face_gradients(now, self.valid, lengths, self.backend)
        if self.backend == "fused" and concrete(now):
            from torchdiff.kernels import bajla

            return [bajla.size(self.scheme, now, self.valid)]
        return [Grid(self.scheme, self.valid, self.backend).size(now)]

    def step(self, now: Tensor, threshold: Tensor) -> Tensor:
        scheme, backend = self.scheme, self.backend
        if scheme.name == "difference":
            network = Network(neighbourhood(scheme.lengths, 1), "exponential", coupled=False)
            image, steps = Image(now, *self.image[1:]), [Step(1.0, scheme.time_step)]
            return advance(image, now, threshold, steps, network, backend, frugal=self.frugal)

        def plain(u: Tensor, valid: Tensor | None, level: Tensor) -> Tensor:
            return Grid(scheme, valid, backend).step(u, level)

        values = (now, self.valid, threshold)
        if backend == "fused" and concrete(*values) and not is_map(threshold):
            from torchdiff.kernels import bajla

            fused = functools.partial(bajla.step, scheme)
            return stand_in(fused, lambda *given: [plain(*given)], 2, *values)[0]
        frugal = self.frugal and concrete() and needs_grad(*values)
        return recomputed(plain, *values) if frugal else plain(*values)
