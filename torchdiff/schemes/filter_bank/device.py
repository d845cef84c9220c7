"""The learned stencils off the CPU: stage by stage, by Triton's kernels or a piece at a time.

For the gradient only each stage's image and memory are kept, and tensor operations run it again.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.image import is_map
from torchdiff.kernels.standin import in_pieces
from torchdiff.kernels.trials import may_launch, random_like
from torchdiff.schemes.filter_bank import equations
from torchdiff.schemes.filter_bank.equations import Stages, Weights, stage_reach

PIECE = 3 * 2**18
"""Voxels. The gradient of a stage needs about 1,500 bytes for each."""

_WIDEST = 64  # hidden units or memories, all of which a kernel holds in registers


def diffuse(
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    weights: Weights,
    dilations: Sequence[int],
    backend: str,
) -> Tensor:
    """`equations.diffuse`."""
    u, memory, rank = x, None, x.ndim - 2
    has_kernel = _has_kernel(x, inverse, weights, backend)
    for index, dilation in enumerate(dilations):
        own = weights.stage(index)
        shapes, kernel = [part.shape for part in own], None
        if has_kernel:
            from torchdiff.schemes.filter_bank import gpu

            kernel = functools.partial(gpu.stage, dilation, shapes)
        plain = functools.partial(_stage, dilation, shapes)
        values = (u, memory, x, valid, inverse, *[part.flatten() for part in own])  # never cut up
        u, memory = in_pieces(plain, stage_reach(rank, dilation), PIECE, *values, fused=kernel)
    return u - x


def _stage(
    dilation: int,
    shapes: Sequence[torch.Size],
    u: Tensor,
    memory: Tensor | None,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    *flat: Tensor,
) -> list[Tensor]:
    stages = Stages(x, valid, inverse, [dilation], "shift")
    own, lattice = Weights(*map(Tensor.reshape, flat, shapes)), stages.lattice
    memory = None if memory is None else lattice.flatten(memory)
    results = stages.take(own, dilation, lattice.flatten(u), memory)
    return [lattice.restore(result).clone() for result in results]  # views would hold more


def _has_kernel(x: Tensor, inverse: Tensor, weights: Weights, backend: str) -> bool:
    hidden, channels = weights.encode.shape[-2], weights.decode.shape[1] - weights.analysis.shape[1]
    if x.dtype != torch.float32 or max(hidden, channels) > _WIDEST:
        return False
    has_map = is_map(inverse)

    def trial(backend: str) -> list[Tensor]:
        # Where the user allows TF32, only the CPU's products can serve as the reference.
        like = x if backend == "triton" else torch.empty(0, device="cpu", dtype=x.dtype)
        start = equations.initial_weights(weights.rank, 2, hidden, channels)
        small = Weights(*[part.to(like) for part in start])
        shape = (2, 1, *(5, 7, 9)[: x.ndim - 2])
        image, chance = (random_like(like, shape, seed) for seed in range(2))
        level = 2 * random_like(like, shape if has_map else (2, *[1] * (x.ndim - 1)), 2)
        function = diffuse if backend == "triton" else equations.diffuse
        return [10 * function(image, chance < 1.9, level, small, (1, 2), backend).cpu()]

    return may_launch(
        backend, x, "the learned stencils", (x.ndim, hidden, channels, has_map), trial
    )
