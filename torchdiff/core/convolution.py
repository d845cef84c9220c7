"""Convolutions in full float32. By default, cuDNN rounds their operands to TF32 on a GPU."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.runtime import eager

_IMAGE, _KERNEL, _RESULT = range(3)


def convolve(
    x: Tensor,
    kernel: Tensor,
    transposed: bool = False,
    padding: int | Sequence[int] = 0,
    dilation: int = 1,
    stride: int = 1,
) -> Tensor:
    """Return a convolution, or its transpose, along one to three axes. Every layer uses this."""
    rank = x.ndim - 2
    sides = [padding] * rank if isinstance(padding, int) else list(padding)
    if _may_round(x) and eager():
        settings = ([stride] * rank, sides, [dilation] * rank, transposed, [0] * rank, 1)
        return _WithoutCudnn.apply(_RESULT, None, settings, x, kernel)
    if _may_round(x) and rank == 2 and not transposed:
        return _as_product(x, kernel, sides, dilation, stride)
    convolutions: Any = (
        (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
        if transposed
        else (F.conv1d, F.conv2d, F.conv3d)
    )
    return convolutions[rank - 1](x, kernel, stride=stride, padding=sides, dilation=dilation)


def _may_round(x: Tensor) -> bool:
    return x.is_cuda


def _as_product(
    x: Tensor, kernel: Tensor, padding: list[int], dilation: int, stride: int
) -> Tensor:
    """A 2-D convolution as a matrix product, for traced graphs, which cannot switch cuDNN off."""
    height, width = kernel.shape[2:]
    columns = F.unfold(x, (height, width), dilation, (padding[0], padding[1]), stride)
    rows = (x.shape[2] + 2 * padding[0] - dilation * (height - 1) - 1) // stride + 1
    return (kernel.flatten(1) @ columns).unflatten(2, (rows, -1))


@contextlib.contextmanager
def _cudnn_off() -> Iterator[None]:
    was_enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled


class _WithoutCudnn(torch.autograd.Function):
    """The derivative of sum(result * convolve(image, kernel)) by one of the three, from the others.

    With respect to the result, it is the convolution itself. The sum is linear in each of the
    three, so the backward pass is this function again, and derivatives of every order stay out of
    cuDNN.
    """

    @staticmethod
    def forward(
        context: Any, wanted: int, shape: Any, settings: Any, first: Tensor, second: Tensor
    ) -> Tensor:
        context.wanted, context.settings = wanted, settings
        context.save_for_backward(first, second)
        with _cudnn_off():
            if wanted == _RESULT:
                return torch.ops.aten.convolution(first, second, None, *settings)
            unread = first.new_empty(1).expand(shape)  # only its shape counts
            image, kernel = (unread, first) if wanted == _IMAGE else (first, unread)
            mask = [wanted == _IMAGE, wanted == _KERNEL, False]
            backward = torch.ops.aten.convolution_backward
            return backward(second, image, kernel, None, *settings, mask)[wanted]

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> Any:
        three = list(context.saved_tensors)
        three.insert(context.wanted, incoming)
        given = [place for place in range(3) if place != context.wanted]
        found = [
            _WithoutCudnn.apply(
                at, three[at].shape, context.settings, *three[:at], *three[at + 1 :]
            )
            if is_needed
            else None
            for at, is_needed in zip(given, context.needs_input_grad[3:], strict=True)
        ]
        return None, None, None, *found
