"""The mean and the variance of a magnitude image, and the signal that lies behind its mean.

The root of the sum of squares of N coils follows the noncentral chi law with 2N degrees of freedom,
which for one coil is Rice's. With the signal A and the standard deviation sigma of each real or
imaginary channel, its mean is floor * sigma * 1F1(-1/2; N; -A^2 / (2 sigma^2)) (Koay and Basser
2006).
"""

import functools
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import check_count, check_range
from torchdiff.core.image import root
from torchdiff.core.runtime import constant

_MOST_COILS = 128
_KNOTS = 256
_ROUNDS = 12  # of the fixed point for sigma, which converges slowly only at the floor itself


def check_coils(coils: int) -> None:
    check_count("coils", coils, least=1)
    check_range("coils", coils, most=_MOST_COILS)


def floor_of(coils: int) -> float:
    """The mean magnitude where there is no signal, in units of sigma."""
    return math.sqrt(2) * math.exp(math.lgamma(coils + 0.5) - math.lgamma(coils))


@functools.cache
def _tables(coils: int) -> dict[str, tuple[float, ...]]:
    """Smooth ratios between A and u = sqrt(mean^2 - floor^2), in units of sigma.

    They are tabulated against v / (v + floor), which runs from 0 to 1 as v, either A or u, grows.
    """
    floor, knots = floor_of(coils), np.linspace(0, 1, _KNOTS + 1)
    signal, terms = np.geomspace(0.02, 50, 400), range(1600)
    # The law is a Poisson mixture of central ones, and so is its mean.
    rate = signal[:, None] ** 2 / 2
    weights = np.exp(np.log(rate) * terms - rate - [math.lgamma(k + 1) for k in terms])
    excess = np.sqrt((weights @ [floor_of(coils + k) for k in terms]) ** 2 - floor**2)
    variance = 2 * coils + signal**2 - excess**2 - floor**2

    def table(over: np.ndarray, values: np.ndarray) -> tuple[float, ...]:
        return tuple(np.interp(knots, [*over / (over + floor), 1], [*values, 1]).tolist())

    return {
        "signal": table(excess, signal / excess),
        "excess": table(signal, excess / signal),
        "variance": table(excess, variance),
    }


def _looked_up(name: str, coils: int, value: Tensor, sigma: Tensor) -> Tensor:
    table, total = constant(_tables(coils)[name], value), value + floor_of(coils) * sigma
    place = (_KNOTS * value / total.where(total > 0, 1.0)).nan_to_num(0).clamp(0, _KNOTS)
    below = place.detach().floor().clamp_max(_KNOTS - 1)
    return torch.lerp(table[below.long()], table[below.long() + 1], place - below)


def _excess(mean: Tensor, sigma: Tensor, coils: int) -> Tensor:
    floor = floor_of(coils) * sigma
    return root((mean - floor).clamp_min(0) * (mean + floor))


def signal_of(mean: Tensor, sigma: Tensor, coils: int) -> Tensor:
    """The signal whose magnitude has this mean; 0 at the floor and below it."""
    excess = _excess(mean, sigma, coils)
    return excess * _looked_up("signal", coils, excess, sigma)


def mean_magnitude(signal: Tensor, sigma: Tensor, coils: int) -> Tensor:
    """The inverse of `signal_of`."""
    excess = signal * _looked_up("excess", coils, signal, sigma)
    return torch.hypot(excess, floor_of(coils) * sigma)


def channel_sigma(magnitudes: Tensor, deviations: Tensor, coils: int) -> Tensor:
    """The sigma of the complex channels, from the standard deviation of their magnitude.

    Near the floor a magnitude varies less than its channels do. Both images are shaped (volumes, C,
    *spatial), and all volumes share the result. Only the first two spatial axes are smoothed, so a
    slab gives what the whole volume does.
    """
    shape = magnitudes.shape
    planes = [
        each.expand(shape).reshape(*shape[:2], *(*shape[2:], 1, 1)[:3]).movedim(4, 2).flatten(1, 2)
        for each in (magnitudes, deviations)
    ]
    valid = (planes[0].isfinite() & (planes[0] != 0) & (planes[1] > 0)).to(magnitudes.dtype)

    def local_mean(values: Tensor, weights: Tensor, side: int, step: int = 1) -> Tensor:
        total, count = (
            F.avg_pool2d(F.pad(each, [side // 2] * 4), side, step)
            for each in (values.where(weights > 0, 0) * weights, weights)
        )
        return total / count.clamp_min(1e-6)

    means, measured = (local_mean(each, valid, 3, 2) for each in planes)
    weights = (measured > 0).to(valid)
    usual = measured.sum(0, keepdim=True) / weights.sum(0, keepdim=True).clamp_min(1)
    relative, ratio = (measured / usual).where(measured > 0, 1.0), torch.ones_like(usual)
    for _ in range(_ROUNDS):
        sigma = ratio * usual
        variance = _looked_up("variance", coils, _excess(means, sigma, coils), sigma)
        # The estimate from a series follows its smaller eigenvalues, as a harmonic mean does.
        precision = (weights * relative.square() / variance).sum(0, keepdim=True)
        count = weights.sum(0, keepdim=True)
        found = local_mean(count / precision.clamp_min(1e-6), count, 3)
        ratio = found.where(found > 0, 1.0).rsqrt()
    sigma = planes[1].mean(0, keepdim=True) * F.interpolate(
        ratio, planes[0].shape[2:], mode="bilinear"
    )
    return sigma.unflatten(1, (shape[1], -1)).movedim(2, 4).reshape(1, *shape[1:])
