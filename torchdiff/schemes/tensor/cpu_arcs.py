"""Steps along arcs whose offsets differ from voxel to voxel.

A thread writes only its own range of voxels. It also visits those around whose arcs may end in it,
always in the same order, so the result does not depend on the number of threads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array, Integers
from torchdiff.kernels.compiler import inline, kernel
from torchdiff.kernels.threads import as_array, run_in_chunks
from torchdiff.schemes.tensor.algebra import BASE

_CENTRE = (BASE // 2) * (BASE * BASE + BASE + 1)  # makes each digit of a code positive
_index = np.uintp  # spares the test for a negative one


@inline
def _digits(code: int) -> tuple[Any, ...]:
    whole = np.uint32(code + _CENTRE)
    z, y, x = whole // (BASE * BASE), whole // BASE % BASE, whole % BASE
    return np.intp(z) - BASE // 2, np.intp(y) - BASE // 2, np.intp(x) - BASE // 2


@kernel
def lattice_arcs(
    simplices: Array,
    valid: Array,
    sizes: Integers,
    moves: Integers,
    half: float,
    weights: Array,
    offsets: Array,
    begin: int,
    end: int,
) -> int:
    """Fill in the arcs of these rows, and return the longest offset."""
    depth, rows, columns = sizes
    halo = 0
    for row in range(begin, end):
        z, y = row // rows % depth, row % rows
        for x in range(columns):
            p = row * columns + x
            at = _index(p)
            a, b, c = int(simplices[6, at]), int(simplices[7, at]), int(simplices[8, at])
            for k, code in enumerate((a, b, c, b - a, c - a, c - b)):
                dz, dy, dx = _digits(code)
                offset = (dz * rows + dy) * columns + dx
                weight = max(simplices[k, at], 0) * half
                if (dz != 0) > moves[0] or (dy != 0) > moves[1] or (dx != 0) > moves[2]:
                    weight = 0
                ahead = (
                    (_index(z + dz) < _index(depth))
                    & (_index(y + dy) < _index(rows))
                    & (_index(x + dx) < _index(columns))
                )
                behind = (
                    (_index(z - dz) < _index(depth))
                    & (_index(y - dy) < _index(rows))
                    & (_index(x - dx) < _index(columns))
                )
                if len(valid):
                    ahead = ahead and valid[p] and valid[p + offset]
                    behind = behind and valid[p] and valid[p - offset]
                weights[at, 2 * k], weights[at, 2 * k + 1] = weight * ahead, weight * behind
                offsets[at, k] = offset if ahead | behind else 0
                halo = max(halo, abs(offset) if weight > 0 else 0)
    return halo


@inline
def _end(weights: Array, offsets: Array, p: int, arc: int) -> int:
    """The flat index of an arc's far end. A closed arc leads back to its own voxel."""
    offset = np.intp(offsets[_index(p), arc // 2]) * (1 - 2 * (arc % 2))
    return p + offset * (weights[_index(p), arc] > 0)


@kernel
def lattice_load(
    weights: Array, offsets: Array, halo: int, load: Array, begin: int, end: int
) -> None:
    """The sum of the weights at each voxel."""
    for p in range(begin, end):
        load[_index(p)] = 0
    for p in range(max(begin - halo, 0), min(end + halo, len(load))):
        own = weights.dtype.type(0)
        for arc in range(12):
            q, weight = _end(weights, offsets, p, arc), weights[_index(p), arc]
            own += weight
            if _index(q - begin) < _index(end - begin):
                load[_index(q)] += weight
        if begin <= p < end:
            load[_index(p)] += own


@kernel
def lattice_limit(weights: Array, offsets: Array, load: Array, begin: int, end: int) -> None:
    for p in range(begin, end):
        for arc in range(12):
            most = max(load[_index(p)], load[_index(_end(weights, offsets, p, arc))])
            if most > 1:
                weights[_index(p), arc] /= most


@kernel
def lattice_step(
    weights: Array, offsets: Array, halo: int, u: Array, out: Array, begin: int, end: int
) -> None:
    for p in range(begin, end):
        out[_index(p)] = u[_index(p)]
    for p in range(max(begin - halo, 0), min(end + halo, len(u))):
        here, gained = u[_index(p)], u.dtype.type(0)
        for arc in range(12):
            q = _end(weights, offsets, p, arc)
            flux = weights[_index(p), arc] * (u[_index(q)] - here)
            gained += flux
            if _index(q - begin) < _index(end - begin):
                out[_index(q)] -= flux
        if begin <= p < end:
            out[_index(p)] += gained


def _in_ranges(task: Callable[[int, int], None], count: int) -> None:
    """Run a task on one range for each thread, since each also visits a margin."""
    threads = torch.get_num_threads()
    run_in_chunks(
        lambda a, b: task(count * a // threads, count * b // threads), threads, 12 * count
    )


def along(
    u: Tensor,
    simplices: Tensor,
    valid: Tensor | None,
    inverse: Sequence[float],
    size: float,
    steps: int,
) -> Tensor:
    count, moves = u.numel(), tuple(int(factor > 0) for factor in inverse)
    weights, offsets = fresh((count, 12), u.dtype).numpy(), fresh((count, 6), torch.int32).numpy()
    inside = np.empty(0, bool) if valid is None else as_array(valid.expand_as(u)).ravel()
    fill = functools.partial(
        lattice_arcs,
        simplices.numpy().reshape(9, -1),
        inside,
        tuple(u.shape[2:]),
        moves,
        size / 2,
        weights,
        offsets,
    )
    halos: list[int] = []
    run_in_chunks(
        lambda begin, end: halos.append(fill(begin, end)), count // u.shape[-1], 12 * count
    )
    arcs, load = (weights, offsets, max(halos)), fresh((count,), u.dtype).numpy()
    _in_ranges(functools.partial(lattice_load, *arcs, load), count)
    if load.max() > 1:
        _in_ranges(functools.partial(lattice_limit, weights, offsets, load), count)
    for _ in range(steps):
        before, u = u.numpy().ravel(), fresh(u.shape, u.dtype)
        _in_ranges(functools.partial(lattice_step, *arcs, before, u.numpy().ravel()), count)
    return u
