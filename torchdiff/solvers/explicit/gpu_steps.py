"""Launching the explicit step's Triton kernels for a whole schedule."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torchdiff.core.arcs import Arc
from torchdiff.core.image import Image, is_map
from torchdiff.core.runtime import constant
from torchdiff.kernels import gpu
from torchdiff.kernels.autograd import Keeping
from torchdiff.solvers.explicit.equations import Network, blur_arcs
from torchdiff.solvers.explicit.gpu import step_kernel
from torchdiff.solvers.explicit.gpu_backward import step_backward_kernel

_VALUES = 256  # values of each quantity that a program holds: two for each thread


class Steps:
    """The forward and backward passes of a schedule of steps, for `custom_autograd`.

    They take the image, the source or None, the scale, and a table with rows of coefficients.
    `order` gives each step's row and number of blurs. With `keeps`, a backward pass will follow.
    """

    def __init__(
        self, image: Image, network: Network, order: Sequence[tuple[int, int]], keeps: bool
    ) -> None:
        self._shape, self._lengths, self._network = image.values.shape, image.lengths, network
        self._order, self._keeps = order, keeps
        self._mask = None if image.mask is None else self._spread(image.mask).view(torch.uint8)
        self._group = self._shape[1] if network.coupled else 1
        self._lanes = triton.next_power_of_2(self._group)
        self._block = max(_VALUES // self._lanes, 1)
        self._blocks = triton.cdiv(math.prod(self._shape[2:]), self._block)
        self._programs = math.prod(self._shape[:2]) // self._group * self._blocks

    def _spread(self, values: Tensor) -> Tensor:
        """The values expanded and contiguous in space, but still broadcast over samples and
        channels.
        """
        whole = values.expand(*values.shape[:2], *self._shape[2:]).contiguous()
        return whole.expand(self._shape)

    def _launch(
        self,
        kernel: Any,
        images: tuple[Tensor, Tensor | None, Tensor | None],
        scale: Tensor | None,
        arcs: Sequence[Arc],
        *rest: Tensor | None,
    ) -> None:
        """Launch a step's kernel. Without a scale, the step is a blur."""
        network, mask = self._network, self._mask
        directions = tuple(
            (*[0] * (3 - len(offset)), *[sign * step for step in offset], weight, length)
            for offset, weight, length in arcs
            for sign in (1, -1)
        )
        stop = gpu.edge_stop_function(network.edge_stop, network.alpha)
        gpu.launch(
            kernel,
            self._programs,
            *images,
            mask,
            scale,
            constant(directions, images[0]),
            *rest,
            self._shape[1],
            *gpu.as_volume(self._shape[2:]),
            *((0, 0) if mask is None else mask.stride()[:2]),
            *((0, 0) if scale is None else scale.stride()[:2]),
            edge_stop=None if scale is None else stop,
            ARCS=len(directions),
            IS_MAP=int(scale is not None and is_map(scale)),
            GROUP=self._group,
            LEADING=network.leading or self._group,
            LANES=self._lanes,
            BLOCK=self._block,
        )

    def _prepared(
        self, u: Tensor, source: Tensor | None, scale: Tensor, table: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor, Sequence[Tensor]]:
        level = (
            self._spread(scale) if is_map(scale) else scale.expand(*u.shape[:2], *scale.shape[2:])
        )
        source = None if source is None else source.contiguous()
        return u.contiguous(), source, level, table.reshape(-1, 4).unbind()

    def _blurs(self, u: Tensor, coefficients: Tensor, passes: int) -> list[Tensor]:
        """u, and what each pass along each axis makes of it."""
        states = [u]
        for arc in blur_arcs(self._lengths, passes):
            out = torch.empty_like(u)
            self._launch(step_kernel, (states[-1], None, None), None, [arc], coefficients, out)
            states.append(out)
        return states

    def _step(
        self, u: Tensor, source: Tensor | None, scale: Tensor, coefficients: Tensor, passes: int
    ) -> Tensor:
        seen, out = (
            self._blurs(u, coefficients, passes)[-1] if passes else None,
            torch.empty_like(u),
        )
        self._launch(step_kernel, (u, seen, source), scale, self._network.arcs, coefficients, out)
        return out

    def forward(self, *values: Any) -> Keeping:
        (u, source, scale, rows), later = self._prepared(*values), []
        for row, passes in self._order:
            u = self._step(u, source, scale, rows[row], passes)
            if self._keeps:
                later.append(u)
        return Keeping([u], later[:-1])

    def backward(
        self, values: Sequence[Any], incoming: Sequence[Tensor], wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        u, source, scale, rows = self._prepared(*values[:4])
        states = [u, *values[4:]]
        by_source = None if source is None else torch.zeros_like(u)
        slots = u.shape if is_map(scale) else (*u.shape[:2], *[1] * (u.ndim - 3), self._blocks)
        by_scale = u.new_zeros(slots) if wanted[2] else None
        by_rows, gradient = u.new_zeros(len(rows), self._programs, 4), incoming[0].contiguous()
        for row, passes in reversed(self._order):
            coefficients, sums = rows[row], by_rows[row]
            *blurs, seen = self._blurs(states.pop(), coefficients, passes)
            by_image, by_seen = torch.empty_like(u), torch.empty_like(u) if blurs else None
            images = (blurs[0], seen, source) if blurs else (seen, None, source)
            results = (by_image, by_seen, by_source, by_scale, sums)
            arcs = self._network.arcs
            self._launch(
                step_backward_kernel, images, scale, arcs, coefficients, gradient, None, *results
            )
            gradient = by_image
            if by_seen is not None:
                gradient = self._through_blurs(blurs, passes, coefficients, by_seen, by_image, sums)
        return [
            gradient,
            by_source,
            None if by_scale is None else by_scale.sum_to_size(values[2].shape),
            by_rows.sum(1).flatten() if wanted[3] else None,
        ]

    def _through_blurs(
        self,
        states: list[Tensor],
        passes: int,
        coefficients: Tensor,
        gradient: Tensor,
        direct: Tensor,
        sums: Tensor,
    ) -> Tensor:
        for arc in reversed(blur_arcs(self._lengths, passes)):
            images, out = (states.pop(), None, None), torch.empty_like(gradient)
            rest = (coefficients, gradient, None if states else direct, out, None, None, None, sums)
            self._launch(step_backward_kernel, images, None, [arc], *rest)
            gradient = out
        return gradient
