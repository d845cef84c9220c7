"""The smoother and the residual as one Triton kernel."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import locate

_BLOCK = 256


@triton.jit
def along_axis(
    u: tl.tensor,
    here: tl.tensor,
    faces: tl.tensor,
    at: tl.tensor,
    index: tl.tensor,
    length: tl.tensor,
    step: tl.tensor,
    own: tl.tensor,
) -> Any:
    """Over a cell's two faces on one axis: the sums of weight * (neighbour - u), and of weight."""
    face = at // step // length * (length - 1) * step + index * step + at % step
    has_before, has_after = own & (index > 0), own & (index < length - 1)
    before, after = (
        tl.load(faces + face - step, has_before, 0.0),
        tl.load(faces + face, has_after, 0.0),
    )
    inflow = before * (tl.load(u + at - step, has_before, 0.0) - here)
    return inflow + after * (tl.load(u + at + step, has_after, 0.0) - here), before + after


@triton.jit
def sweep_kernel(
    u: tl.tensor,
    f: tl.tensor,
    mass: tl.tensor,
    z_faces: tl.tensor,
    y_faces: tl.tensor,
    x_faces: tl.tensor,
    out: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    COLOUR: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Solve for the cells of one colour, which read only the other. `out` may be u itself.

    Without a colour, write every cell's residual.
    """
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    at = volume * size + place
    parity = place * 0  # as in the equations, an axis without faces does not count
    if z_faces is not None:
        parity += z
    if y_faces is not None:
        parity += y
    if x_faces is not None:
        parity += x
    own = place < size
    if COLOUR is not None:
        own = own & (parity % 2 == COLOUR)
    here = tl.load(u + at, own, 0.0)
    diagonal = tl.full((BLOCK,), 1.0, here.dtype)
    if mass is not None:
        diagonal = tl.load(mass + place, own, 1.0)
    residual = tl.load(f + at, own, 0.0) - diagonal * here
    if z_faces is not None:
        inflow, weight = along_axis(u, here, z_faces, at, z, depth, size // depth, own)
        residual, diagonal = residual + inflow, diagonal + weight
    if y_faces is not None:
        inflow, weight = along_axis(u, here, y_faces, at, y, rows, columns, own)
        residual, diagonal = residual + inflow, diagonal + weight
    if x_faces is not None:
        inflow, weight = along_axis(u, here, x_faces, at, x, columns, 1, own)
        residual, diagonal = residual + inflow, diagonal + weight
    tl.store(out + at, residual if COLOUR is None else here + residual / diagonal, own)


def _operands(
    u: Tensor, f: Tensor, mass: Tensor | None, faces: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """The kernel's operands, expanded and contiguous. All images share the mass."""
    spread: list[Tensor | None] = [None] * (3 - len(faces))
    for axis, weight in enumerate(faces):
        shape = [size - (dim == axis + 2) for dim, size in enumerate(u.shape)]
        spread.append(None if weight is None else weight.expand(shape).contiguous())
    return [f.contiguous(), None if mass is None else mass.contiguous(), *spread]


def _launch(u: Tensor, operands: list[Tensor | None], out: Tensor, colour: int | None) -> None:
    programs = math.prod(u.shape[:2]) * triton.cdiv(math.prod(u.shape[2:]), _BLOCK)
    sizes = gpu.as_volume(u.shape[2:])
    gpu.launch(sweep_kernel, programs, u, *operands, out, *sizes, COLOUR=colour, BLOCK=_BLOCK)


def swept(
    sweeps: int, u: Tensor, f: Tensor, mass: Tensor | None, *faces: Tensor | None
) -> list[Tensor]:
    operands, u = _operands(u, f, mass, faces), u.clone(memory_format=torch.contiguous_format)
    for colour in (0, 1) * sweeps:
        _launch(u, operands, u, colour)
    return [u]


def left_over(u: Tensor, f: Tensor, mass: Tensor | None, *faces: Tensor | None) -> list[Tensor]:
    out = u.new_empty(u.shape)
    _launch(u.contiguous(), _operands(u, f, mass, faces), out, None)
    return [out]
