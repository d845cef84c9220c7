"""A kernel standing in for tensor operations, with their gradients."""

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
"""From the arguments, the results' gradients and which are wanted, the arguments' gradients."""


class Keeping(list[Tensor]):
    """A kernel's results, with more that it found. Its adjoint gets that after the arguments."""

    def __init__(self, results: Sequence[Tensor], kept: Sequence[Tensor]) -> None:
        super().__init__(results)
        self.kept = kept


def stand_in(
    fused: Function, plain: Function, backward: int | Adjoint | None, *values: Any
) -> Sequence[Tensor]:
    """``plain(*values)``, computed by `fused`. Only the arguments are kept for the backward pass.

    `backward` is a derivative written by hand, or how many planes away `plain` looks: it is then
    run again under autograd, piece by piece. With None it is run again whole.
    """
    if not needs_grad(*values):
        return fused(*values)
    adjoint = (
        functools.partial(_by_pieces, plain, backward) if isinstance(backward, int) else backward
    )
    return _StandIn.apply(fused, plain, adjoint, *values)


def in_pieces(
    plain: Function, reach: int, voxels: int, *values: Any, fused: Function | None = None
) -> Sequence[Tensor]:
    """``plain(*values)`` on any device, forward and backward on about so many voxels at a time."""

    def joined(*values: Any) -> Sequence[Tensor]:
        cuts = pieces(values[0], reach, 2 * voxels)  # with no graph to hold, more of them fit
        return tiled(plain, cuts, *values)

    adjoint = functools.partial(_by_pieces, plain, reach, voxels=voxels)
    return stand_in(fused or joined, plain, adjoint, *values)


class _StandIn(torch.autograd.Function):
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
            return _StandIn._backward(context, *incoming)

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
            # Through a view, an argument that was made from another does not count for that one.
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
    reach: int,
    values: Sequence[Any],
    incoming: Sequence[Tensor],
    wanted: Sequence[bool],
    voxels: int | None = None,
) -> list[Tensor | None]:
    pairs = list(zip(values, wanted, strict=True))
    totals = [_zeros_like(value) if want else None for value, want in pairs]
    for cut in pieces(values[0], reach, voxels):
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
