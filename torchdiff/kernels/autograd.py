"""Custom autograd functions: a fast kernel forward, with the gradients of a tensor version."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.core.piecewise import pieces, tiled
from torchdiff.core.runtime import concrete, eager, full_precision, needs_grad

Function = Callable[..., Sequence[Tensor]]
Adjoint = Callable[[Sequence[Any], Sequence[Tensor], Sequence[bool]], Sequence[Tensor | None]]
"""A backward pass: ``adjoint(arguments, result_gradients, needs_gradient)`` returns the gradient of
each argument."""


class Keeping(list[Tensor]):
    """A kernel's results, with intermediate tensors that its adjoint gets after the arguments."""

    def __init__(self, results: Sequence[Tensor], kept: Sequence[Tensor]) -> None:
        super().__init__(results)
        self.kept = kept


def custom_autograd(
    fused: Function, plain: Function, backward: int | Adjoint | None, *values: Any
) -> Sequence[Tensor]:
    """Return ``fused(*values)``, with the gradients of the equivalent ``plain(*values)``.

    Only the arguments are saved for the backward pass, which `backward` chooses:

    - an `Adjoint` computes the gradients itself;
    - an integer is the halo of `plain` in planes, which is rerun under autograd chunk by chunk;
    - None reruns `plain` under autograd on the whole input.
    """
    if not needs_grad(*values):
        return fused(*values)
    adjoint = (
        functools.partial(_by_pieces, plain, backward) if isinstance(backward, int) else backward
    )
    return _KernelFunction.apply(fused, plain, adjoint, *values)


def in_pieces(
    plain: Function, halo: int, voxels: int, *values: Any, fused: Function | None = None
) -> Sequence[Tensor]:
    """Return ``plain(*values)``, run forward and backward in chunks of about `voxels` voxels."""

    def joined(*values: Any) -> Sequence[Tensor]:
        cuts = pieces(values[0], halo, 2 * voxels)  # without a graph, twice as many fit
        return tiled(plain, cuts, *values)

    adjoint = functools.partial(_by_pieces, plain, halo, voxels=voxels)
    return custom_autograd(fused or joined, plain, adjoint, *values)


class _KernelFunction(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, fused: Function, plain: Function, adjoint: Adjoint | None, *values: Any
    ) -> Any:
        context.plain, context.adjoint = plain, adjoint
        context.constants = [None if isinstance(value, Tensor) else value for value in values]
        results = fused(*values)
        kept = results.kept if isinstance(results, Keeping) else ()
        context.save_for_backward(*[v if isinstance(v, Tensor) else None for v in values], *kept)
        return tuple(results)

    @staticmethod
    def backward(context: Any, *incoming: Tensor) -> Any:
        with full_precision(incoming[0]):  # as in the forward pass, even if autocast is still on
            return _KernelFunction._backward(context, *incoming)

    @staticmethod
    def _backward(context: Any, *incoming: Tensor) -> Any:
        saved, wanted = context.saved_tensors, context.needs_input_grad[3:]
        saved, kept = saved[: len(wanted)], saved[len(wanted) :]
        values = [c if t is None else t for t, c in zip(saved, context.constants, strict=True)]
        batched = any(map(torch._C._functorch.is_legacy_batchedtensor, incoming))
        if context.adjoint is not None and eager() and not (batched or torch.is_grad_enabled()):
            return None, None, None, *context.adjoint([*values, *kept], incoming, wanted)
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep an argument that was computed from another out of that one's gradient.
            views = [v.view_as(v) if isinstance(v, Tensor) else v for v in values]
            found = _gradients(context.plain(*views), views, incoming, wanted, graph)
        return None, None, None, *found


def _gradients(
    results: Sequence[Tensor],
    values: Sequence[Any],
    incoming: Sequence[Tensor],
    wanted: Sequence[bool],
    graph: bool = False,
) -> list[Tensor | None]:
    leaves = [value for value, want in zip(values, wanted, strict=True) if want]
    live = [pair for pair in zip(results, incoming, strict=True) if pair[0].requires_grad]
    if not live:
        return [None] * len(wanted)
    results, incoming = zip(*live, strict=True)
    found = iter(
        torch.autograd.grad(results, leaves, incoming, create_graph=graph, allow_unused=True)
    )
    return [next(found) if want else None for want in wanted]


def _zeros_like(x: Tensor) -> Tensor:
    return fresh(x.shape, x.dtype).zero_() if concrete(x) else x.new_zeros(x.shape)


def _by_pieces(
    plain: Function,
    halo: int,
    values: Sequence[Any],
    incoming: Sequence[Tensor],
    wanted: Sequence[bool],
    voxels: int | None = None,
) -> list[Tensor | None]:
    pairs = list(zip(values, wanted, strict=True))
    totals = [_zeros_like(value) if want else None for value, want in pairs]
    for cut in pieces(values[0], halo, voxels):
        parts = [
            cut.of(v).detach().requires_grad_(want) if isinstance(v, Tensor) else v
            for v, want in pairs
        ]
        with torch.enable_grad():
            results = [cut.own(result, cut.low) for result in plain(*parts)]
        found = _gradients(results, parts, [cut.own(each, 0) for each in incoming], wanted)
        for total, part in zip(totals, found, strict=True):
            if part is not None:
                cut.of(total).add_(part)
    return totals
