"""Launches the backward pass of the learned stencils. The forward kernel first runs again."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.bank import Weights
from torchdiff.kernels.bank import Flat, matrices, packed, samples
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.simd import FULL
from torchdiff.kernels.stencils import ROWS
from torchdiff.kernels.stencils_adjoint import COLUMNS, SCRATCH_ROWS, filter_bank_gradient


def pull_back(
    dilations: Sequence[int], values: Sequence[Any], incoming: Sequence[Tensor], wanted: Any
) -> list[Tensor | None]:
    """The adjoint of `bank.diffuse`, for `stand_in`."""
    x, valid, inverse, *stacks = values
    weights, flat = Weights(*[stack.detach() for stack in stacks]), Flat(x.shape[2:], dilations)
    by_x, by_inverse = x.new_zeros(x.shape), x.new_zeros(inverse.shape)
    by_weights = Weights(*map(torch.zeros_like, weights))
    for n, (one, inside, level, given) in enumerate(samples(x, valid, inverse, incoming[0])):
        source, level = flat.inputs(one, inside, level)
        states = [(u.copy(), memory.copy()) for u, memory in flat.states(source, level, weights)]
        by_u, by_near = flat.flattened(given, 0, inside), np.zeros_like(states.pop()[1])
        by_source, by_level = -by_u, np.zeros_like(by_u)
        for index in reversed(range(len(dilations))):
            (u, memory), stage, sums = states.pop(), weights.stage(index), by_weights.stage(index)
            pull = float(stage.pull)
            by_source += pull * by_u
            sums.pull.add_(torch.from_numpy(by_u * (source - u)).nansum())
            outgoing = (by_u * (1 - pull), by_level, np.zeros_like(memory))
            forward = matrices(stage)
            kernel = functools.partial(
                filter_bank_gradient,
                (u, level, memory),
                (by_u, by_near),
                outgoing,
                tuple(map(packed, forward)),
                _transposes(*forward),
                len(stage.analysis),
                np.array(flat.lattice.offsets(dilations[index])),
                np.array(flat.lattice.pooled()),
            )
            band = functools.partial(_band, kernel, forward, any(wanted[3:7]))
            for parts in flat.in_bands(band, SCRATCH_ROWS, weights, u.dtype):
                for total, part in zip(sums, parts, strict=False):
                    total.add_(part)
            by_u, _, by_near = outgoing
        by_x[n, 0] = torch.from_numpy(flat.volume(by_source + by_u))
        by_inverse[n, 0] = torch.as_tensor(
            flat.volume(by_level) if len(level) > 1 else by_level.sum()
        )
    by_weights.synthesis.div_(weights.synthesis.shape[1])
    return [by_x, None, by_inverse, *by_weights]


def _transposes(analysis: Any, encode: Any, decode: Any, synthesis: Any) -> tuple[Any, ...]:
    """Without the biases, through which nothing flows back."""
    return tuple(packed(m.T) for m in (analysis, encode[:, :-1], decode[:, :-1], synthesis))


def _band(kernel: Any, like: list[Any], learning: bool, *band: Any) -> list[Tensor]:
    """Run the kernel on one band, and give that band's share of the gradient by each matrix."""
    sums = []
    for matrix in like:
        rows, columns = matrix.shape if learning else (0, 0)
        shape = (rows + -rows % ROWS, columns + -columns % COLUMNS, FULL)
        size = shape[0] * shape[1] * FULL
        sums.append(scratch(size, matrix.dtype, 0.0)[:size].reshape(shape))
    kernel(tuple(sums), learning, *band)
    pairs = zip(sums, like, strict=True) if learning else ()
    return [torch.from_numpy(lanes[: len(m), : m.shape[1]]).sum(2) for lanes, m in pairs]
