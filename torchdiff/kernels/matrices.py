"""Products and inverses of small matrices inside a kernel.

A library spends most of its time on each call's overhead when the matrices have only 10 to 60
rows. These are stored row by row, and have room for a multiple of `NARROW` rows and columns.
"""

from torchdiff.kernels.aliases import Pointer
from torchdiff.kernels.compiler import helper
from torchdiff.kernels.simd import NARROW, load_narrow, pointer, splat_narrow, store


def padded(size: int) -> int:
    """The rows or columns to allocate for a matrix that has this many."""
    return -(-size // NARROW) * NARROW


@helper
def multiply(
    out: Pointer, a: Pointer, steps: tuple[int, int], b: Pointer, rows: int, inner: int, width: int
) -> None:
    """out = a @ b, where b and out have `width` columns.

    `steps` lead to the next row and the next column of a, so swapping them transposes it.
    """
    down, across = steps
    for i in range(0, rows, 8):
        for j in range(0, width, NARROW):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_narrow(out, 0.0)
            for k in range(inner):
                row, column = load_narrow(b, k * width + j), pointer(a, i * down + k * across)
                s0 += row * column[0]
                s1 += row * column[down]
                s2 += row * column[2 * down]
                s3 += row * column[3 * down]
                s4 += row * column[4 * down]
                s5 += row * column[5 * down]
                s6 += row * column[6 * down]
                s7 += row * column[7 * down]
            at = i * width + j
            store(out, at, s0)
            store(out, at + width, s1)
            store(out, at + 2 * width, s2)
            store(out, at + 3 * width, s3)
            store(out, at + 4 * width, s4)
            store(out, at + 5 * width, s5)
            store(out, at + 6 * width, s6)
            store(out, at + 7 * width, s7)


@helper
def invert(matrix: Pointer, size: int, width: int) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination without pivoting."""
    for k in range(size):
        pivots = pointer(matrix, k * width)
        scale, pivots[k] = splat_narrow(matrix, 1 / pivots[k]), 1
        for j in range(0, width, NARROW):
            store(pivots, j, load_narrow(pivots, j) * scale)
        for i in range(size):
            if i != k:
                row = pointer(matrix, i * width)
                factor = row[k]
                for j in range(0, width, NARROW):
                    store(row, j, load_narrow(row, j) - load_narrow(pivots, j) * factor)
                row[k] = -factor * pivots[k]
