"""`RandomWalker` and its function."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.image import Spacing, checked_image
from torchdiff.core.interface import Traits
from torchdiff.core.ranges import Positive, Rule
from torchdiff.core.solution import Solution
from torchdiff.core.subclasses import is_subclass, like, plain
from torchdiff.layers.call import checked_call
from torchdiff.layers.options import Learn
from torchdiff.layers.threshold import ThresholdLayer
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.thresholds import NoiseScaled
from torchdiff.schemes.weighted.conductances import from_edges
from torchdiff.schemes.weighted.walker_run import Options, checked_seeds, label_numbers, walk

_KAPPA = NoiseScaled(3.0)


class RandomWalker(ThresholdLayer):
    """Segment an image from a few labelled voxels, the seeds (Grady 2006).

    A label's probability at a voxel is the chance that a random walk from there meets a seed of
    that label first. The walk avoids arcs of low conductance, which come from the image's edges or
    from your network. It is `WeightedDiffusion` with the seeds held fixed and all else unknown.

    Args:
        kappa: Differences well above it are edges, as for `conductance`. Lower it if labels leak
            through faint borders, and raise it if the result is ragged.
        edge_stop: As for `PeronaMalik`.
        floor: The least conductance of an edge in the image, so that none seals a region off.
        labels: The number of labels. By default it is the largest seed, which has to be read
            from the device. Give it to avoid that sync, or if a batch may lack the last label.
        iterations: The most iterations, or their number if `tolerance` is None. None allows 1000.
        tolerance: Stop each label once its residual has fallen to this fraction of its initial
            value, and warn if it does not.
        gradient: ``"implicit"`` or ``"unrolled"``, as for `WeightedDiffusion`.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: What to estimate without `sigma`: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: ``"kappa"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> image = torch.tensor([[[0, 0, 0, 0, 9, 9]]])
        >>> seeds = torch.tensor([[[1, 0, 0, 0, 0, 2]]])
        >>> RandomWalker(kappa=2.0)(image, seeds).argmax(1) + 1
        tensor([[1, 1, 1, 1, 2, 2]])
    """

    _Options = Options

    def __init__(
        self,
        *,
        kappa: Scalar | Rule = _KAPPA,
        edge_stop: EdgeStopLike = "exponential",
        floor: float = 1e-6,
        labels: int | None = None,
        iterations: int | None = None,
        tolerance: float | None = 1e-4,
        gradient: str = "implicit",
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(
            kappa, edge_stop, floor, labels, iterations, tolerance, gradient
        )._asdict()
        ranges = {"kappa": Positive()}
        super().__init__(options, ranges, learn, backend, spacing=spacing, sigma=sigma, noise=noise)

    @property
    def traits(self) -> Traits:
        return self._threshold_traits()._replace(takes_seeds=True)

    def result_shape(self, x: Tensor, call: Mapping[str, Any]) -> Sequence[int]:
        return x.shape[0], call["numbers"].shape[0], *x.shape[2:]

    def forward(  # type: ignore[override]
        self, image: Tensor | None = None, seeds: Tensor | None = None, **call: Any
    ) -> Tensor:
        """Return the probabilities, shaped (N, labels, *spatial). Channel k is the label k + 1.

        They sum to 1, and are all 0 at a voxel that is masked, NaN or infinite.

        Args:
            image: Shaped (N, C, *spatial). It may be left out if the conductance is given.
            seeds: Shaped (N, 1, *spatial) or (N, *spatial), with 0 for an unlabelled voxel and
                1, 2, ... for the labels.
            **call: ``conductance``, shaped (N, axes, *spatial), in place of the image's edges.
                Also ``spacing``, ``mask``, and ``kappa`` or ``sigma``.
        """
        x, seeds, numbers = self._arguments(image, seeds, call)
        return self._probabilities(x, seeds, numbers=numbers, **call)

    def solve(  # type: ignore[override]
        self, image: Tensor | None = None, seeds: Tensor | None = None, **call: Any
    ) -> Solution:
        """Segment as a call does. The history has the largest ``residual``, and the details its
        last.
        """
        x, seeds, numbers = self._arguments(image, seeds, call)
        return self._solution(x, seeds, numbers=numbers, **call)

    def _arguments(
        self, image: Any, seeds: Any, call: dict[str, Any]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The image, the seeds, and the labels of the whole batch."""
        conductance = call.get("conductance")
        if seeds is None and conductance is not None:
            image, seeds = None, image
        if seeds is None or (image is None and conductance is None):
            raise TypeError(
                "RandomWalker segments from seeds: call it as layer(image, seeds), or as "
                "layer(seeds, conductance=w)."
            )
        if image is None:
            image = _blank_image(seeds, conductance)
        seeds = checked_seeds(seeds, image if _is_image(image) else checked_image(image).values)
        return image, seeds, label_numbers(seeds, self.labels)

    @checked_call
    def _probabilities(self, x: Tensor, seeds: Tensor, **call: Any) -> Tensor:
        return self._walk(x, seeds, False, **call).image

    @checked_call
    def _solution(self, x: Tensor, seeds: Tensor, **call: Any) -> Solution:
        return self._walk(x, seeds, True, **call)

    def _walk(
        self,
        x: Tensor,
        seeds: Tensor,
        record: bool,
        *,
        numbers: Tensor,
        conductance: Tensor | None = None,
        kappa: Scalar | None = None,
        sigma: Sigma | None = None,
        spacing: Spacing = None,
        mask: Tensor | None = None,
    ) -> Solution:
        image = checked_image(x, spacing, mask)
        options = self._with_kappa(kappa, image)
        if conductance is None:
            edges = (options.kappa, options.edge_stop, options.floor)
            conductance = from_edges(image, *edges, sigma, self.backend)
        elif kappa is not None or sigma is not None:
            raise ValueError(
                "kappa and sigma have no effect if the conductance is given: drop them."
            )
        return walk(image, seeds, numbers, conductance, options.method, self.backend, record)


def _is_image(value: Any) -> bool:
    return isinstance(value, Tensor) and 3 <= value.ndim <= 5


def _blank_image(seeds: Any, conductance: Any) -> Tensor:
    """An image for a call that gives none: it has the seeds' size, and the conductance's type."""
    if not _is_image(conductance):
        raise TypeError("conductance must be a tensor shaped (N, axes, *spatial).")
    shape = torch.as_tensor(plain(seeds)).shape
    samples = shape[0] if len(shape) >= conductance.ndim - 1 else 1
    samples = conductance.shape[0] if samples == 1 else samples
    blank = plain(conductance).new_zeros(()).expand(samples, 1, *shape[2 - conductance.ndim :])
    return like(blank, seeds if is_subclass(seeds) else conductance)


def random_walker(
    image: Tensor | None = None,
    seeds: Tensor | None = None,
    *,
    conductance: Tensor | None = None,
    kappa: Scalar | Rule = _KAPPA,
    edge_stop: EdgeStopLike = "exponential",
    floor: float = 1e-6,
    labels: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = 1e-4,
    gradient: str = "implicit",
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`RandomWalker` as a function, differentiable in every tensor but the seeds."""
    options = Options(kappa, edge_stop, floor, labels, iterations, tolerance, gradient)._asdict()
    layer = RandomWalker(**options, backend=backend)
    return layer.forward(
        image, seeds, conductance=conductance, spacing=spacing, mask=mask, sigma=sigma
    )
