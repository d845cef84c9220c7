"""Connected components by union-find. Every voxel points to an earlier one, or is a root."""

from torchdiff.kernels.aliases import Array
from torchdiff.kernels.compiler import inline, kernel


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
