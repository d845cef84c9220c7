"""Ways to learn a denoiser. Losses are in units of the noise variance, so scans weigh alike."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import admit
from torchdiff.measure.noise.estimates import noise_level, remove_rician_bias
from torchdiff.phantoms import add_noise
from torchdiff.training.base import Batch, FilterModule, needed

_PROBE = 0.02  # SURE's finite difference, in sigmas


def _noise(batch: Batch) -> Tensor:
    return noise_level(admit(batch["image"]), batch.get("sigma"))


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
        learning_rate: Adam's first step. 0.05 changes a threshold by about 5%.
    """

    def _loss(self, batch: Batch) -> Tensor:
        images, sigma = [batch["image"]], _noise(batch)
        if self._takes_pair:
            images.append(needed(batch, "second", "second"))
        error = self._filter(batch, *images, sigma=sigma) - needed(batch, "target", "targets")
        return _mean(batch, error, error, sigma)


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
        sigma = noise_level(admit(clean), drawn)
        noisy = add_noise(clean, sigma, kind=kind, seed=batch.get("seed"))
        result = self._filter(batch, noisy, sigma=sigma)
        error = (remove_rician_bias(result, sigma) if kind == "rician" else result) - clean
        return _mean(batch, error, error, sigma)


class SURE(_SingleImage):
    """Learn from noisy images alone, by Stein's unbiased estimate of the squared error.

    The filter's sensitivity to its input is measured with one random probe. The estimate holds
    for white noise of a known level; correlated noise makes it smooth too little.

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
        x, given = batch["image"], self._settings["sigma"]
        sigma = _noise(batch if given is None else batch | {"sigma": given})
        probe = sigma * (2 * torch.randint(2, x.shape, generator=_generator(batch)).to(x) - 1)
        result, nudged = (self._filter(batch, u, sigma=sigma) for u in (x, x + _PROBE * probe))
        divergence = _mean(batch, probe, nudged - result, sigma) / _PROBE
        return _mean(batch, result - x, result - x, sigma) + 2 * divergence - 1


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
        errors = [self._filter(batch, u, sigma=sigma) - other for u, other in ((a, b), (b, a))]
        return (
            _mean(batch, errors[0], errors[0], sigma) + _mean(batch, errors[1], errors[1], sigma)
        ) / 2
