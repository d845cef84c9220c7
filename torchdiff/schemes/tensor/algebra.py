"""From a voxel's structure tensor to its arcs, written once for tensors and kernels.

A symmetric matrix is its six entries zz, yy, xx, zy, zx, yx. The diffusion tensor is a function of
the matrix as a whole, so no eigenvector is needed, and nothing is singular where eigenvalues meet.
"""

from typing import Any

Symmetric = tuple[Any, Any, Any, Any, Any, Any]
Simplex = tuple[Any, Any, Any, Any, Any, Any, Any, Any, Any, Any]
"""The weights of the edges 01, 02, 03, 12, 13 and 23, and the four corners as codes."""

BASE = 256
"""A lattice point's code is (z * BASE + y) * BASE + x, which a float32 holds exactly."""

SWEEPS, MOST_SWEEPS = 12, 64
"""Of Selling's algorithm: enough for any allowed tensor on cubes, and the limit on other voxels."""

OBTUSE = 1e-6
"""A weight that is less negative than this is rounding."""

_LARGEST = 200.0  # in squared thresholds; beside a strong edge, a weak one counts for less
_EVEN = 0.01  # of the trace; eigenvalues that are far smaller count as equal
_NO_DIRECTION = 30.0  # traces, for an axis without flux


def squared(m: Symmetric) -> Symmetric:
    zz, yy, xx, zy, zx, yx = m
    return (
        zz * zz + zy * zy + zx * zx,
        zy * zy + yy * yy + yx * yx,
        zx * zx + yx * yx + xx * xx,
        zy * (zz + yy) + zx * yx,
        zx * (zz + xx) + zy * yx,
        yx * (yy + xx) + zy * zx,
    )


def adjugate(m: Symmetric) -> Symmetric:
    """The inverse, times the determinant."""
    zz, yy, xx, zy, zx, yx = m
    return (
        yy * xx - yx * yx,
        zz * xx - zx * zx,
        zz * yy - zy * zy,
        zx * yx - zy * xx,
        zy * yx - zx * yy,
        zy * zx - zz * yx,
    )


def trace(m: Symmetric) -> Any:
    return m[0] + m[1] + m[2]


def affine(m: Symmetric, factor: Any, z: Any, y: Any, x: Any) -> Symmetric:
    """factor * m, plus a diagonal."""
    return (
        m[0] * factor + z,
        m[1] * factor + y,
        m[2] * factor + x,
        m[3] * factor,
        m[4] * factor,
        m[5] * factor,
    )


def in_thresholds(j: Symmetric, threshold: Any) -> Symmetric:
    unit = (threshold * threshold + trace(j) * (1 / _LARGEST)).clamp_min(1e-24)
    return affine(j, 1.0 / unit, 0.0, 0.0, 0.0)


def weakest(j: Symmetric, z: float, y: float, x: float) -> Symmetric:
    """The projection on the least eigenvalue's direction, which is shared where several tie.

    z, y and x are 1 for the axes that carry flux, and otherwise 0.
    """
    fractions = affine(
        j,
        1.0 / (trace(j) + 1e-6),
        _EVEN + _NO_DIRECTION * (1 - z),
        _EVEN + _NO_DIRECTION * (1 - y),
        _EVEN + _NO_DIRECTION * (1 - x),
    )
    a = adjugate(fractions)
    power = squared(squared(affine(a, 1.0 / trace(a), 0.0, 0.0, 0.0)))
    return affine(power, 1.0 / trace(power), 0.0, 0.0, 0.0)


def edge_enhancing(j: Symmetric, alpha: float, z: float, y: float, x: float) -> Symmetric:
    """Each eigenvalue, less half the least one, is an m that gives a diffusion of (1 + m / 4)^-4.

    That keeps the diffusion along a thin tube, where noise raises all three.
    """
    p = weakest(j, z, y, x)
    least = (
        p[0] * j[0] + p[1] * j[1] + p[2] * j[2] + 2.0 * (p[3] * j[3] + p[4] * j[4] + p[5] * j[5])
    )
    one = 1.0 - least * (1 / 8)
    m = affine(j, 1 / 4, one * z + (1 - z), one * y + (1 - y), one * x + (1 - x))
    a = adjugate(m)
    inverse = affine(a, 1.0 / (m[0] * a[0] + m[3] * a[3] + m[4] * a[4]), 0.0, 0.0, 0.0)
    return affine(squared(squared(inverse)), 1.0 - alpha, alpha, alpha, alpha)


def coherence_enhancing(j: Symmetric, alpha: float, z: float, y: float, x: float) -> Symmetric:
    """alpha in every direction, and up to 1 along the weakest as the eigenvalues move apart."""
    coherence = trace(squared(j)) * (z + y + x) - trace(j) * trace(j)  # their squared differences
    strength = (-1.0 / coherence.clamp_min(0.02)).exp()
    return affine(weakest(j, z, y, x), strength * (1.0 - alpha), alpha, alpha, alpha)


def first_simplex(d: Symmetric, z: float, y: float, x: float) -> Simplex:
    """The unit simplex, with weights for the tensor d on a grid with these inverse spacings.

    The sum over its edges e of weight * e e^T is d. An axis without flux stands apart, with a 1.
    """
    zz = d[0] * (z * z) + 1.0 * (z == 0)
    yy = d[1] * (y * y) + 1.0 * (y == 0)
    xx = d[2] * (x * x) + 1.0 * (x == 0)
    zy, zx, yx = d[3] * (z * y), d[4] * (z * x), d[5] * (y * x)
    zero = (zz > 1e30) * 0.0  # like zz, but a constant to autograd
    return (
        zz + zy + zx,
        yy + zy + yx,
        xx + zx + yx,
        -zy,
        -zx,
        -yx,
        zero,
        zero + BASE * BASE,
        zero + BASE,
        zero + 1,
    )


def _flipped(s: Simplex) -> Simplex:
    """If the edge 01 has a negative weight, move corner 0 so that it has not. The sum stays."""
    w01, w02, w03, w12, w13, w23, a0, a1, a2, a3 = s
    is_negative = -w01 > OBTUSE
    w, swap = w01 * is_negative, (w03 - w02) * is_negative
    moved = a0 + (a2 + a3 - a0 - a0) * is_negative
    return (
        w01 - w - w,
        w02 + swap + w,
        w03 - swap + w,
        w12 + w,
        w13 + w,
        w23 - w,
        moved,
        a1,
        a2,
        a3,
    )


def _opposite(s: Simplex) -> Simplex:
    """The simplex with its corners in the order 2, 3, 0, 1."""
    w01, w02, w03, w12, w13, w23, a0, a1, a2, a3 = s
    return (w23, w02, w12, w03, w13, w01, a2, a3, a0, a1)


def _turned(s: Simplex) -> Simplex:
    """The simplex with its corners in the order 0, 2, 3, 1."""
    w01, w02, w03, w12, w13, w23, a0, a1, a2, a3 = s
    return (w02, w03, w01, w23, w12, w13, a0, a2, a3, a1)


def swept(s: Simplex) -> Simplex:
    """One round of Selling's algorithm over the six edges."""
    for _ in range(3):
        s = _turned(_flipped(_opposite(_flipped(s))))
    return s


SHARED = (
    squared,
    adjugate,
    trace,
    affine,
    in_thresholds,
    weakest,
    edge_enhancing,
    coherence_enhancing,
    first_simplex,
    _flipped,
    _opposite,
    _turned,
    swept,
)
