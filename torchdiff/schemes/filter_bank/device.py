"""The learned stencils off the CPU: stage by stage, by Triton's kernels or a piece at a time.

For the gradient only each stage's image and memory are kept, and the rest is computed again.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.image import is_map, keep
from torchdiff.core.runtime import constant, needs_grad
from torchdiff.kernels.autograd import custom_autograd, in_pieces
from torchdiff.kernels.trials import may_launch, random_like
from torchdiff.schemes.filter_bank import air, equations
from torchdiff.schemes.filter_bank.equations import Stages, Sweep, Weights, stage_halo
from torchdiff.solvers.multigrid.grids import interpolate

PIECE = 3 * 2**18
"""Voxels in a piece. The gradient of a stage needs about 1,500 bytes for each."""

_WIDEST = 64  # hidden units or memories, all of which a kernel holds in registers


def diffuse(
    sweep: Sweep,
    backend: str,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    memory: Tensor | None,
    *matrices: Tensor,
) -> list[Tensor]:
    """Return the result of `equations.diffuse`, with each stage checkpointed."""
    u, weights = x, Weights(*matrices)
    has_kernel = _has_kernel(x, inverse, weights, backend)
    has_adjoint = (
        has_kernel
        and needs_grad(x, inverse, memory, *matrices)
        and _has_kernel(x, inverse, weights, backend, backward=True)
    )
    if memory is not None:
        memory = interpolate(memory, sweep.halved, x.shape[2:]).contiguous()
    stages = zip(sweep.dilations, *[part.unbind() for part in weights], strict=True)
    for dilation, *own in stages:
        shapes, kernel = [part.shape for part in own], None
        if has_kernel:
            from torchdiff.schemes.filter_bank import gpu, gpu_backward

            kernel = functools.partial(gpu.stage, dilation, shapes)
        plain = functools.partial(_stage, dilation, shapes)
        values = (u, memory, x, valid, inverse, *[part.flatten() for part in own])  # never cut up
        if kernel and has_adjoint:
            adjoint = functools.partial(gpu_backward.stage_gradients, dilation, shapes)
            u, memory = custom_autograd(kernel, plain, adjoint, *values)
        else:
            halo = 1 if weights.sees_neighbours else stage_halo(weights.rank, dilation)
            u, memory = in_pieces(plain, halo, PIECE, *values, fused=kernel)
    assert memory is not None
    return [u - x, keep(valid, memory)] if sweep.hands_on else [u - x]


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
    own = Weights(*map(Tensor.reshape, flat, shapes))
    stages = Stages(x, valid, inverse, own.rank, [dilation], "shift")
    lattice = stages.lattice
    memory = None if memory is None else lattice.flatten(memory)
    results = stages.take(own, dilation, lattice.flatten(u), memory)
    return [lattice.restore(result).clone() for result in results]  # views would hold more


def _has_kernel(
    x: Tensor, inverse: Tensor, weights: Weights, backend: str, backward: bool = False
) -> bool:
    """Whether the forward kernels may be used, or the backward ones, which have their own trial."""
    form = (weights.rank, weights.encode.shape[-2], weights.memories, weights.sees_neighbours)
    rank, hidden, channels, neighbours = form
    if x.dtype != torch.float32 or max(hidden, channels) > _WIDEST:
        return False
    has_map = is_map(inverse)

    def trial(backend: str) -> list[Tensor]:
        # Where the user allows TF32, only the CPU's products can serve as the reference.
        like = x if backend == "triton" else torch.empty(0, device="cpu", dtype=x.dtype)
        start = equations.initial_weights(rank, 2, hidden, channels, neighbours)
        shape = (2, 1, *(5, 7, 9)[: x.ndim - 2])
        image, chance = (random_like(like, shape, seed) for seed in range(2))
        level = 2 * random_like(like, shape if has_map else (2, *[1] * (x.ndim - 1)), 2)
        # A cosine stencil can give exactly 0 at a border, where rounding decides the gradient.
        small = [part.to(like) + (random_like(like, part.shape, 3) - 1.5) / 50 for part in start]
        small[1][:, :, -1] += 2  # nor may a hidden unit be near its kink: each is on or off
        small[1][:, ::4, -1] -= 50
        leaves = [each.requires_grad_(backward) for each in (image, level, *small)]
        function = diffuse if backend == "triton" else equations.diffuse
        change = 10 * function(Sweep((1, 2)), backend, image, chance < 1.9, level, None, *small)[0]
        gradients = torch.autograd.grad(change, leaves, chance) if backward else ()
        return [each.cpu() for each in (change, *gradients)]

    name = "the learned stencils' gradient" if backward else "the learned stencils"
    return may_launch(backend, x, name, (*form, has_map), trial)


def find_air(
    x: Tensor, valid: Tensor, inverse: Tensor, axes: Sequence[int], limits: Tensor, backend: str
) -> air.Air | None:
    """`air.find_air`, by Triton's kernels where they may be used."""

    def search(backend: str, *arguments: Any) -> air.Air | None:
        if backend != "triton":
            return air.find_air(*arguments)
        from torchdiff.schemes.filter_bank import gpu_air

        return gpu_air.find_air(*arguments)

    def trial(backend: str) -> list[Tensor]:
        sizes = [(9, 19, 26)[axis] if axis in axes else 2 for axis in range(x.ndim - 2)]
        uniform, chance = (random_like(x, (1, 2, *sizes), seed) - 1 for seed in range(2))
        image = (-2 * (1 - uniform).log()).sqrt()  # Rayleigh's law, with tissue at one end
        image.narrow(axes[-1] + 2, 0, 3).add_(20)
        usual = constant((0.7, 1.1, 0.8, 0.3), x)
        found = search(backend, image, chance < 0.9, torch.ones_like(image), axes, usual)
        return [mask.float() for mask in found or ()]

    has_kernel = (
        x.dtype == torch.float32
        and len(axes) in air.PYRAMID_LEVELS
        and may_launch(backend, x, "the search for air", (x.ndim, *axes), trial)
    )
    return search("triton" if has_kernel else backend, x, valid, inverse, axes, limits)
