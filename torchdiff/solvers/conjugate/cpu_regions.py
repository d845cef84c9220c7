"""Connected components by union-find. Every voxel points to an earlier one, or is a root."""

from typing import Any

import numpy as np

from torchdiff.kernels.aliases import Array, Arrays, Integers
from torchdiff.kernels.compiler import inline, kernel

Graph = tuple[Arrays, tuple[Integers, ...], Integers, Integers]
"""The flat memory of the mass and of the weights along z, y and x, the strides of each, the
sizes, and the number of arcs along each axis."""


@inline
def _root(roots: Array, voxel: int) -> int:
    while roots[voxel] != voxel:
        roots[voxel] = roots[roots[voxel]]
        voxel = roots[voxel]
    return voxel


@kernel
def spread(arcs: Array, steps: Array, roots: Array, known: Array) -> None:
    """Mark as known each voxel whose component has a known one.

    Bit a of `arcs` opens the arc to the voxel that lies ``steps[a]`` ahead. At the start each
    voxel is its own root.
    """
    for voxel in range(arcs.size):
        for axis in range(steps.size):
            if arcs[voxel] >> axis & 1:
                a, b = _root(roots, voxel), _root(roots, voxel + steps[axis])
                roots[max(a, b)] = min(a, b)
    for voxel in range(arcs.size):
        roots[voxel] = roots[roots[voxel]]
        known[roots[voxel]] |= known[voxel]
    for voxel in range(arcs.size):
        known[voxel] = known[roots[voxel]]


@inline
def _value(graph: Graph, field: int, z: int, y: int, x: int) -> float:
    strides = graph[1][field]
    return graph[0][field][z * strides[0] + y * strides[1] + x * strides[2]]


@inline
def _arcs(graph: Graph, z: int, y: int, x: int) -> tuple[tuple[Any, int], ...]:
    """For a voxel's arcs ahead, the weight and the step. Both are 0 where there is none."""
    (_, rows, columns), ends, zero = graph[2], graph[3], np.float32(0)
    return (
        (_value(graph, 1, z, y, x), rows * columns) if z < ends[0] else (zero, 0),
        (_value(graph, 2, z, y, x), columns) if y < ends[1] else (zero, 0),
        (_value(graph, 3, z, y, x), 1) if x < ends[2] else (zero, 0),
    )


@kernel
def join_strong(graph: Graph, weak: float, diagonal: Array, groups: Array) -> int:
    """Fill in the zeroed diagonal, number the groups that strong arcs join, and count them."""
    depth, rows, columns = graph[2]
    for is_joining in (False, True):
        voxel = 0
        for z in range(depth):
            for y in range(rows):
                for x in range(columns):
                    if not is_joining:
                        groups[voxel] = voxel
                        diagonal[voxel] += _value(graph, 0, z, y, x)
                    for weight, step in _arcs(graph, z, y, x):
                        other = voxel + step
                        if not is_joining:
                            diagonal[voxel] += weight
                            diagonal[other] += weight
                        elif groups[voxel] != groups[other] and weight > weak * max(
                            diagonal[voxel], diagonal[other]
                        ):
                            a, b = _root(groups, voxel), _root(groups, other)
                            groups[max(a, b)] = groups[other] = min(a, b)
                    voxel += 1
    count = 0
    for voxel in range(groups.size):  # an earlier voxel already has its group's number
        is_root = groups[voxel] == voxel
        groups[voxel] = count if is_root else groups[groups[voxel]]
        count += is_root
    return count


@kernel
def measure_groups(graph: Graph, diagonal: Array, groups: Array, sums: Array) -> None:
    """Sum for each group: its voxels, their diagonals, the squares of those, its mass with the
    arcs that leave it, and its mass with the arcs to fixed voxels."""
    depth, rows, columns = graph[2]
    voxel = 0
    for z in range(depth):
        for y in range(rows):
            for x in range(columns):
                own, mass = groups[voxel], _value(graph, 0, z, y, x)
                size = np.float64(diagonal[voxel])
                for index, value in enumerate((1.0, size, size * size, 1.0 * mass, 1.0 * mass)):
                    sums[own, index] += value
                for weight, step in _arcs(graph, z, y, x):
                    other = groups[voxel + step]
                    if other != own:
                        sums[own, 3] += weight
                        sums[other, 3] += weight
                        sums[own, 4] += weight * (diagonal[voxel + step] == np.inf)
                        sums[other, 4] += weight * (size == np.inf)
                voxel += 1
