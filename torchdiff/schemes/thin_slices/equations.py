"""The network that gives the fluxes inside each thick slice, from that slice and its neighbours.

It sees only differences and has no biases, so its fluxes follow any scale and ignore any offset.
Each slice is done by itself, and most of the work is on a grid of half the size.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.convolution import convolve
from torchdiff.core.runtime import constant
from torchdiff.schemes.thin_slices.slicing import HARMONICS, Slicing

NEIGHBOURS = 3
"""The number of slices that the network sees on either side."""
HALO = 12
"""The radius of the receptive field within a slice, in voxels."""

_FINE, _COARSE, _BLOCKS, _FEATURES = 32, 48, 3, 5


class Weights(NamedTuple):
    """Each is shaped (layers, outputs, inputs), with the nine taps of a 3x3 stencil as inputs."""

    analysis: Tensor
    down: Tensor
    middle: Tensor
    up: Tensor
    merge: Tensor
    fluxes: Tensor
    gains: Tensor
    """Maps the slices' geometry to a log gain for each channel of three layers."""


SHAPES = {
    "analysis": (1, _FINE, 9 * (2 * NEIGHBOURS + 2)),
    "down": (1, _COARSE, 9 * _FINE),
    "middle": (_BLOCKS, _COARSE, 9 * _COARSE),
    "up": (1, 4 * _FINE, _COARSE),
    "merge": (1, _FINE, 9 * _FINE),
    "fluxes": (1, HARMONICS, _FINE),
    "gains": (1, 2 * _FINE + _COARSE, _FEATURES),
}


def conditioned(weights: Weights, slicing: Slicing) -> Weights:
    """The weights with their gains for this upsampling ratio and slice profile."""
    ratio, width = min(1 / slicing.thin_step, 8.0), math.log(slicing.thickness)
    is_gaussian = float(slicing.profile == "gaussian")
    features = (1.0, math.log(ratio / 4), 2 * width, is_gaussian, 2 * width * is_gaussian)
    gains = (weights.gains * constant(features, weights.gains)).sum(2, keepdim=True).exp()
    first, second, third = gains.split([_FINE, _COARSE, _FINE], 1)
    return weights._replace(
        analysis=weights.analysis * first, down=weights.down * second, merge=weights.merge * third
    )


def differences(slices: Tensor) -> Tensor:
    """From (N, slices + 2 * NEIGHBOURS, H, W) to the network's input, (N * slices, 8, H, W)."""
    count = slices.shape[1] - 2 * NEIGHBOURS
    own, across = slices.narrow(1, NEIGHBOURS, count), slices.diff(dim=1)
    rises = [across.narrow(1, start, count) for start in range(2 * NEIGHBOURS)]
    for dim in (2, 3):
        rises.append(own.diff(dim=dim, append=own.narrow(dim, own.shape[dim] - 1, 1)))
    return torch.stack(rises, -1).flatten(0, 1).permute(0, 3, 1, 2)


def _convolved(x: Tensor, matrix: Tensor, stride: int = 1) -> Tensor:
    """A 3x3 convolution. An image that lacks an axis counts as constant along it."""
    kernel, padding = matrix.unflatten(1, (-1, 3, 3)), [1, 1]
    for axis in (0, 1):
        if x.shape[axis + 2] == 1:
            kernel, padding[axis] = kernel.sum(axis + 2, keepdim=True), 0
    return convolve(x, kernel, padding=padding, stride=stride)


def amplitudes(weights: Weights, rises: Tensor) -> Tensor:
    """The network's output: each flux harmonic's amplitude, shaped (slices, harmonics, H, W)."""
    fine = _convolved(rises, weights.analysis.squeeze(0)).relu_()
    coarse = _convolved(fine, weights.down.squeeze(0), stride=2)
    for stencils in weights.middle.unbind():
        coarse = coarse + _convolved(coarse.relu(), stencils)
    spread = F.pixel_shuffle(_pointwise(coarse.relu(), weights.up), 2)
    spread = spread.narrow(2, 0, fine.shape[2]).narrow(3, 0, fine.shape[3])
    fine = (fine + spread).relu_()
    fine = _convolved(fine, weights.merge.squeeze(0)).relu_() + spread
    return _pointwise(fine, weights.fluxes)


def _pointwise(x: Tensor, matrix: Tensor) -> Tensor:
    return convolve(x, matrix.reshape(*matrix.shape[1:], 1, 1))
