"""The matrices of the learned stencils as 16-bit integers.

The kernel scales each voxel's inputs so that their Euclidean norm is below 2^15. Each matrix gets
the greatest scale at which, by the Cauchy-Schwarz inequality, no 32-bit sum can then overflow. So
nothing saturates, whatever the image and the weights are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from torchdiff.kernels.aliases import Array, Integers
from torchdiff.schemes.filter_bank.equations import Weights

UPPER_HALF = 2.0**16
"""What a 32-bit sum is divided by to become the input of the next product."""

FIDELITY, RESPONSE, GAIN, RATIO, MEMORY, FLUX, BIASES = range(7)
"""The places in a stage's constants: its fidelity weight, the factor that undoes the scale of
`analysis`, that matrix's spectral norm, three more such factors, and the biases of `decode`."""


class Sizes(NamedTuple):
    """The dimensions of a stage's matrices. Each is even."""

    taps: int
    """The number of taps without the centre, whose difference is always zero."""
    responses: int
    hidden: int
    channels: int


class Quantised(NamedTuple):
    matrices: Array
    """A row for each stage, with its four matrices end to end as `two_rows` reads them."""
    constants: Array
    """A row for each stage."""
    sizes: Sizes


def quantised(weights: Weights, order: Integers) -> Quantised:
    """`order` lists the taps that carry flux. The images of a batch often share their weights."""
    arrays = [weight.numpy(force=True) for weight in weights]
    return _quantised(tuple((array.tobytes(), array.shape) for array in arrays), order)


@functools.lru_cache(maxsize=16)
def _quantised(arrays: tuple[tuple[bytes, Integers], ...], order: Integers) -> Quantised:
    analysis, encode, decode, synthesis, fidelity_weight = (
        np.frombuffer(values, np.float32).reshape(shape).astype(float) for values, shape in arrays
    )
    count, arcs = analysis.shape[1], synthesis.shape[1]
    analysis = analysis[..., [*order, *range(arcs, analysis.shape[2])]]
    synthesis = synthesis[:, list(order)] / arcs
    odd_hidden, odd_memory = encode.shape[1] % 2, (decode.shape[1] - count) % 2
    # The bias and its partner come before the memory, which a first stage can then leave out.
    parts = [encode[..., :count], encode[..., -1:], 0 * encode[..., -1:], encode[..., count:-1]]
    encode = np.pad(np.concatenate(parts, 2), [(0, 0), (0, odd_hidden), (0, odd_memory)])
    decode = np.pad(np.insert(decode, [-1] * odd_hidden, 0, 2), [(0, 0), (0, odd_memory), (0, 0)])
    decode, biases = decode[..., :-1], decode[..., -1]

    analysis, of_analysis = _rounded(analysis, 2.0**15, (1, 2))
    encode, of_encode = _rounded(encode, 2.0**15, (2,))
    gain, hidden_norm = _spectral_norm(analysis), _spectral_norm(encode) / 2 + encode.shape[1]
    decode = decode * (UPPER_HALF / of_encode).transpose(0, 2, 1)
    ratios, of_ratios = _rounded(decode[:, :count], hidden_norm, (1, 2))
    memory, of_memory = _rounded(decode[:, count:], hidden_norm, (1, 2))
    synthesis, of_synthesis = _rounded(synthesis, gain / 2 + count, (1, 2))
    encode[..., count + 1] = UPPER_HALF / 4  # times 2, so that hidden units round to the nearest

    root, pooled = math.sqrt(UPPER_HALF), 7 if arcs == 27 else 5
    factors = [1 / of_analysis, gain / of_analysis, root / of_ratios, 1 / (pooled * of_memory)]
    factors.append(UPPER_HALF / (of_analysis * of_synthesis))
    constants = [fidelity_weight[:, None], *[factor[:, 0] for factor in factors]]
    constants += [root * biases[:, :count], biases[:, count:] / pooled]
    return Quantised(
        np.concatenate([_in_pairs(m) for m in (analysis, encode, ratios, memory, synthesis)], 1),
        np.concatenate(constants, 1).astype(np.float32),
        Sizes(analysis.shape[2], count, encode.shape[1], memory.shape[1]),
    )


def _rounded(matrices: Array, input_norm: Array | float, axes: Integers) -> tuple[Array, Array]:
    """Return the values scaled and rounded, and the greatest scale at which no sum overflows."""
    room = 0.999 * 2.0**31 / input_norm - math.sqrt(matrices.shape[2])
    by_sums = np.linalg.norm(matrices, axis=2, keepdims=True) / room
    excess = np.maximum(by_sums, np.abs(matrices) / 32767).max(axes, keepdims=True)
    scale = 1 / np.maximum(excess, 1e-12)
    return np.rint(np.nan_to_num(matrices * scale)), scale


def _spectral_norm(matrices: Array) -> Array:
    return np.linalg.norm(matrices, 2, (1, 2), keepdims=True)


def _in_pairs(matrices: Array) -> Array:
    stages, rows, columns = matrices.shape
    blocks = matrices.astype(np.int16).reshape(stages, rows // 2, 2, columns // 2, 2)
    return np.ascontiguousarray(blocks.transpose(0, 1, 3, 2, 4)).reshape(stages, -1).view(np.int32)
