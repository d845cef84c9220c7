"""Ways to learn a denoiser. Losses are in units of the noise variance, so scans weigh alike."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.estimates import Sigma, as_level, noise_level, remove_rician_bias
from torchdiff.measure.risk import STEP, probe_for
from torchdiff.phantoms import add_noise
from torchdiff.training.base import Batch, FilterModule, needed


class Errors(NamedTuple):
    """A batch's squared errors against the unknown truth, in units of the estimated noise."""

    before: float
    after: float
    per_variance: float = 0.0
    """The derivative of `after` with respect to the true noise variance, in the same units."""


def _noise(batch: Batch) -> Tensor:
    return noise_level(checked_image(batch["image"]), batch.get("sigma"))


def _generator(batch: Batch) -> torch.Generator | None:
    return torch.Generator().manual_seed(batch["seed"]) if "seed" in batch else None


def _mean(batch: Batch, a: Tensor, b: Tensor, sigma: Tensor) -> Tensor:
    """The mean of a * b / sigma^2 over the voxels that count."""
    counts = a.isfinite() & b.isfinite()
    if "weight" in batch:
        counts = counts & batch["weight"]
    unit = sigma.where(sigma > 0, 1.0)
    products = (a.where(counts, 0) / unit) * (b.where(counts, 0) / unit)
    return products.sum() / counts.sum().clamp_min(1)


class _SingleImage(FilterModule):
    def on_fit_start(self) -> None:
        if self._takes_pair:
            raise ValueError(
                f"{type(self).__name__} cannot train a filter of pairs, as the image to predict "
                "would reach the layer: use Supervised, with a clean scan or a third one as target."
            )


class Supervised(FilterModule):
    """Learn from noisy images, or pairs of them, with clean targets.

    Args:
        layer: A layer built with ``learn=``.
        learning_rate: Adam's initial learning rate. 0.05 changes a threshold by about 5%.
    """

    def _loss(self, batch: Batch) -> Tensor:
        images = [batch["image"]]
        if self._takes_pair:
            images.append(needed(batch, "second", "second"))
        result = self._filter(batch, *images, sigma=self._noise_for_layer(batch))
        error = result - needed(batch, "target", "targets")
        return _mean(batch, error, error, _noise(batch))

    def errors(self, batch: Batch) -> Errors:
        start = (batch["image"] + batch["second"]) / 2 if self._takes_pair else batch["image"]
        error = start - batch["target"]
        return Errors(float(_mean(batch, error, error, _noise(batch))), float(self._loss(batch)))


class AddedNoise(_SingleImage):
    """Learn from clean images, with new noise at each step.

    Args:
        layer: A layer built with ``learn=``.
        sigma: The noise in intensity units, or a range from which each patch draws its own.
        kind: ``"gaussian"``, or ``"rician"``, whose bias is removed before comparing.
        learning_rate: As for `Supervised`.
    """

    def __init__(
        self,
        layer: nn.Module | dict[str, Any],
        *,
        sigma: float | tuple[float, float],
        kind: str = "gaussian",
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__(layer, learning_rate=learning_rate)
        check_range("sigma", sigma, schedule=True)
        check_choice("kind", kind, ("gaussian", "rician"))
        self._settings |= {"sigma": sigma, "kind": kind}

    def _loss(self, batch: Batch) -> Tensor:
        clean, kind = batch["image"], self._settings["kind"]
        low, high = torch.tensor(self._settings["sigma"]).float().aminmax()
        drawn = low * (high / low) ** torch.rand(len(clean), 1, generator=_generator(batch))
        sigma = noise_level(checked_image(clean), drawn)
        noisy = add_noise(clean, sigma, kind=kind, seed=batch.get("seed"))
        result = self._filter(
            batch, noisy, sigma=self._noise_for_layer(self._with_added_noise(batch, sigma))
        )
        error = (remove_rician_bias(result, sigma) if kind == "rician" else result) - clean
        return _mean(batch, error, error, sigma)


class SURE(_SingleImage):
    """Learn from noisy images alone, by Stein's unbiased estimate of the squared error.

    The filter's sensitivity to its input is measured with one random probe. For a layer that
    reads a noise profile, the probe has that noise map and correlation; for others it is white.

    Args:
        layer: A layer built with ``learn=``.
        sigma: The noise in intensity units; by default each scan's estimate.
        learning_rate: As for `Supervised`.
    """

    def __init__(
        self,
        layer: nn.Module | dict[str, Any],
        *,
        sigma: float | None = None,
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__(layer, learning_rate=learning_rate)
        if sigma is not None:
            check_range("sigma", sigma)
        self._settings |= {"sigma": sigma}

    def _loss(self, batch: Batch) -> Tensor:
        change, passed = self._terms(batch)
        return change + 2 * passed - 1

    def _terms(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The mean squared change, and the fraction of the noise that passes through the layer."""
        x, given = batch["image"], self._settings["sigma"]
        noise: Sigma | None = self._noise_for_layer(batch, given)
        noise = _noise(batch) if noise is None else noise
        sigma, probe = as_level(noise, x), probe_for(x, noise, _generator(batch))
        result, nudged = (self._filter(batch, u, sigma=noise) for u in (x, x + STEP * probe))
        passed = _mean(batch, probe, nudged - result, sigma) / STEP
        return _mean(batch, result - x, result - x, sigma), passed

    def errors(self, batch: Batch) -> Errors:
        change, passed = map(float, self._terms(batch))
        return Errors(1.0, change + 2 * passed - 1, 2 * passed - 1)


class Noise2Noise(_SingleImage):
    """Learn a filter of single images by predicting each half of a pair from the other.

    The noise may be correlated or uneven, as in CT, as long as the halves do not share it.

    Args:
        layer: A layer built with ``learn=``. A threshold that follows the noise carries over to
            the mean of the halves.
        learning_rate: As for `Supervised`.
    """

    def _loss(self, batch: Batch) -> Tensor:
        a, sigma = batch["image"], _noise(batch)
        b = (
            batch["target"]
            if "second" not in batch and "target" in batch
            else needed(batch, "second", "second")
        )
        given_noise = self._noise_for_layer(batch)
        errors = [
            self._filter(batch, u, sigma=given_noise) - other for u, other in ((a, b), (b, a))
        ]
        return (
            _mean(batch, errors[0], errors[0], sigma) + _mean(batch, errors[1], errors[1], sigma)
        ) / 2

    def errors(self, batch: Batch) -> Errors:
        apart = batch["image"] - batch["second"]
        noise = float(_mean(batch, apart, apart, _noise(batch))) / 2
        return Errors(noise, float(self._loss(batch)) - noise)
