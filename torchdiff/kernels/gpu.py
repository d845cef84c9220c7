"""The toolkit for Triton kernels: launching, indexing, and the edge-stopping functions."""

import contextlib
import functools
import linecache
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.core.edge_stop import EDGE_STOPS

OPTIONS = {"enable_fp_fusion": True}

_LARGEST_INDEX = 2**30  # of 32 bits, with room for a neighbour's offset and a block's end


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Launch a kernel on its first argument's device. Its WIDE says whether to index in 64 bits."""
    first = arguments[0]
    constants["WIDE"] = is_wide(arguments)
    if first.is_meta:
        return
    # The interpreter computes with NumPy, which would warn of each NaN that marks an absent voxel.
    device = torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext()
    with device, np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, **constants, **OPTIONS)


def is_wide(arguments: Sequence[Any]) -> bool:
    return any(isinstance(each, Tensor) and each.numel() > _LARGEST_INDEX for each in arguments)


def as_volume(sizes: Sequence[int]) -> tuple[int, ...]:
    return (*[1] * (3 - len(sizes)), *sizes)


@triton.jit
def program_index(WIDE: tl.constexpr) -> Any:
    """This program's number, in as many bits as the indices that are made from it need."""
    program = tl.program_id(0)
    if WIDE:
        program = program.to(tl.int64)
    return program


@triton.jit
def locate(
    depth: tl.tensor, rows: tl.tensor, columns: tl.tensor, BLOCK: tl.constexpr, WIDE: tl.constexpr
) -> Any:
    """This program's volume, that volume's size, and the flat indices of its voxels."""
    program, size = tl.program_id(0), depth * rows * columns
    if WIDE:
        program = program.to(tl.int64)
        size = (program * 0 + depth) * rows * columns
    blocks = (size + BLOCK - 1) // BLOCK
    return program // blocks, size, program % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def lies_inside(
    z: tl.tensor, y: tl.tensor, x: tl.tensor, depth: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> Any:
    return (z >= 0) & (z < depth) & (y >= 0) & (y < rows) & (x >= 0) & (x < columns)


@triton.jit
def is_finite(values: tl.tensor) -> Any:
    return tl.abs(values) < float("inf")


def _formula(pattern: str) -> Callable[..., Any]:
    return lambda *operands: _Source(pattern.format(*operands))


class _Source:
    """A symbolic value that records its operations as an expression in Triton's language."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __format__(self, specification: str) -> str:
        return self.text


for _name, _pattern in {
    "__add__": "({0} + {1})",
    "__radd__": "({1} + {0})",
    "__sub__": "({0} - {1})",
    "__rsub__": "({1} - {0})",
    "__mul__": "({0} * {1})",
    "__rmul__": "({1} * {0})",
    "__truediv__": "({0} / {1})",
    "__rtruediv__": "({1} / {0})",
    "__neg__": "(-{0})",
    "abs": "tl.abs({0})",
    "exp": "tl.exp({0})",
    "sqrt": "tl.sqrt({0})",
    "pow": "tl.exp(tl.log({0}) * {1})",
    "clamp_min": "tl.maximum({0}, {1})",
    "clamp_max": "tl.minimum({0}, {1})",
}.items():
    setattr(_Source, _name, _formula(_pattern))


@functools.cache
def edge_stop_function(name: str, alpha: float) -> Any:
    """A Triton function from r to g and dg/dr, made by running their one definition."""
    stop, (r, g) = EDGE_STOPS[name], [_Source(each) for each in "rg"]
    formulas: Any = (stop.conductance, stop.slope)
    # Triton 3.4 and 3.5 tell compiled kernels apart by the printed names of such functions.
    own_name = re.sub(r"\W", "_", f"edge_stop_{name}_{alpha}")
    lines = [
        f"def {own_name}(r):\n",
        f"    g = {formulas[0](r, alpha)}\n",
        f"    return g, {formulas[1](r, g, alpha)}\n",
    ]
    # Triton compiles from a function's source, which it looks up by the file's name.
    file, names = f"<edge stop {name} {alpha}>", {"tl": tl, "__name__": __name__}
    linecache.cache[file] = (sum(map(len, lines)), None, lines, file)
    exec(compile("".join(lines), file, "exec"), names)
    return triton.jit(names[own_name])
