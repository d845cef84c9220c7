"""The V-cycle and the matrix product as Triton kernels.

Channels that share a system read the same weights. A volume's system is its sample times
`per_sample` plus its channel times `per_channel`.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import locate
from torchdiff.solvers.conjugate.equations import Cycle, Problem, TensorVectors
from torchdiff.solvers.multigrid.gpu import along_axis

_BLOCK = 256
_VARYING = ["depth", "rows", "columns", "channels", "per_sample", "per_channel"]
"""Every level has other sizes, and none is worth a compilation of its own."""


@triton.jit
def _product(
    u: tl.tensor,
    mass: tl.tensor,
    z_faces: tl.tensor,
    y_faces: tl.tensor,
    x_faces: tl.tensor,
    at: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    own: tl.tensor,
) -> Any:
    """The matrix times u at these cells. u has been moved so that `at` indexes it as the system."""
    here = tl.load(u + at, own, 0.0)
    result = tl.load(mass + at, own, 0.0) * here
    if z_faces is not None:
        result -= along_axis(u, here, z_faces, at, z, depth, rows * columns, own)[0]
    if y_faces is not None:
        result -= along_axis(u, here, y_faces, at, y, rows, columns, own)[0]
    if x_faces is not None:
        result -= along_axis(u, here, x_faces, at, x, columns, 1, own)[0]
    return result


@triton.jit(do_not_specialize=_VARYING)
def relax_kernel(
    u: tl.tensor,
    out: tl.tensor,
    r: tl.tensor,
    gain: tl.tensor,
    mass: tl.tensor,
    z_faces: tl.tensor,
    y_faces: tl.tensor,
    x_faces: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    channels: tl.tensor,
    per_sample: tl.tensor,
    per_channel: tl.tensor,
    COLOUR: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Solve for the cells of one colour, which read only the other, so `out` may be u itself.

    Without a colour, write the matrix times u.
    """
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    system = volume // channels * per_sample + volume % channels * per_channel
    at, shift, own = system * size + place, (volume - system) * size, place < size
    if COLOUR is not None:
        own = own & ((z + y + x) % 2 == COLOUR)
    result = _product(
        u + shift, mass, z_faces, y_faces, x_faces, at, z, y, x, depth, rows, columns, own
    )
    if COLOUR is not None:
        residual = tl.load(r + shift + at, own, 0.0) - result
        result = tl.load(u + shift + at, own, 0.0) + tl.load(gain + at, own, 0.0) * residual
    tl.store(out + shift + at, result, own)


@triton.jit(do_not_specialize=_VARYING)
def restrict_kernel(
    u: tl.tensor,
    out: tl.tensor,
    r: tl.tensor,
    gain: tl.tensor,
    mass: tl.tensor,
    z_faces: tl.tensor,
    y_faces: tl.tensor,
    x_faces: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    channels: tl.tensor,
    per_sample: tl.tensor,
    per_channel: tl.tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    X: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Write each coarse cell's mean residual. It has Z by Y by X children, of which the black
    were smoothed last, and so have none."""
    coarse_rows, coarse_columns = (rows + Y - 1) // Y, (columns + X - 1) // X
    volume, count, cell = locate((depth + Z - 1) // Z, coarse_rows, coarse_columns, BLOCK, WIDE)
    size = (volume * 0 + depth) * rows * columns
    system = volume // channels * per_sample + volume % channels * per_channel
    shift = (volume - system) * size
    total = tl.zeros((BLOCK,), out.dtype.element_ty)
    for child in range(Z * Y * X):
        z = cell // coarse_columns // coarse_rows * Z + child // (Y * X)
        y = cell // coarse_columns % coarse_rows * Y + child // X % Y
        x = cell % coarse_columns * X + child % X
        own = (z < depth) & (y < rows) & (x < columns) & ((z + y + x) % 2 == 0)
        at = system * size + (z * rows + y) * columns + x
        product = _product(
            u + shift, mass, z_faces, y_faces, x_faces, at, z, y, x, depth, rows, columns, own
        )
        total += tl.load(r + shift + at, own, 0.0) - product
    tl.store(out + volume * count + cell, total / (Z * Y * X), cell < count)


@triton.jit(do_not_specialize=_VARYING[:3])
def correct_kernel(
    u: tl.tensor,
    coarse: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    X: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Add to each cell the value of its coarse cell, which has Z by Y by X children."""
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    parent = (volume * ((depth + Z - 1) // Z) + z // Z) * ((rows + Y - 1) // Y) + y // Y
    parent = parent * ((columns + X - 1) // X) + x // X
    at, own = volume * size + place, place < size
    tl.store(u + at, tl.load(u + at, own) + tl.load(coarse + parent, own), own)


class KernelVectors(TensorVectors):
    """Vectors whose V-cycle and matrix product run as Triton kernels; the rest uses tensors."""

    def __init__(self, problem: Problem, cycle: Cycle, backend: str) -> None:
        super().__init__(problem, cycle, backend)
        (samples, channels), rank = problem.systems, problem.mass.ndim - 2
        steps = (problem.given.shape[1], channels if samples > 1 else 0, int(channels > 1))
        self._operands = []
        for system, gain in self.levels:
            fields = [
                gain,
                system.mass,
                *[system.faces.get(axis) for axis in range(rank - 3, rank)],
            ]
            whole = [
                None
                if each is None
                else each.expand(samples, channels, *each.shape[2:]).contiguous()
                for each in fields
            ]
            self._operands.append((*whole, *gpu.as_volume(gain.shape[2:]), *steps))

    def product(self, z: Tensor) -> Tensor:
        z, out = z.contiguous(), z.new_empty(z.shape)
        _launch(relax_kernel, out, z, out, None, *self._operands[0], COLOUR=None)
        return out

    def v_cycle(self, index: int, r: Tensor) -> Tensor:
        if index == len(self.cycle.halved):
            return (self.levels[index].gain * r).contiguous()
        r, z, operands = r.contiguous(), r.new_zeros(r.shape), self._operands[index]
        children = [2 if axis in self.cycle.halved[index] else 1 for axis in range(r.ndim - 2)]
        shape = [triton.cdiv(size, n) for size, n in zip(r.shape[2:], children, strict=True)]
        coarse = torch.empty((*r.shape[:2], *shape), dtype=r.dtype, device=r.device)
        constants = dict(zip("ZYX", gpu.as_volume(children), strict=True))
        for colour in (0, 1) * self.cycle.sweeps_on(index):
            _launch(relax_kernel, z, z, z, r, *operands, COLOUR=colour)
        _launch(restrict_kernel, coarse, z, coarse, r, *operands, **constants)
        coarse = self.v_cycle(index + 1, coarse)
        _launch(correct_kernel, z, z, coarse, *gpu.as_volume(r.shape[2:]), **constants)
        for colour in (1, 0) * self.cycle.sweeps_on(index):
            _launch(relax_kernel, z, z, z, r, *operands, COLOUR=colour)
        return z


def _launch(kernel: Any, cells: Tensor, *arguments: Any, **constants: Any) -> None:
    """Launch a kernel with a thread for each element of `cells`."""
    programs = math.prod(cells.shape[:2]) * triton.cdiv(math.prod(cells.shape[2:]), _BLOCK)
    gpu.launch(kernel, programs, *arguments, **constants, BLOCK=_BLOCK)
