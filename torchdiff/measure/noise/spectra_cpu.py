"""The eigenvalues of many small covariance matrices, each in one lane of a vector.

The method is LAPACK's: Householder reflections make a matrix tridiagonal, and the QL iteration of
Pal, Walker and Kahan makes it diagonal. Errors are a few roundings of the trace.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Pointer
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import HALF, least, load_half, pointer, splat_half, store, where_less
from torchdiff.kernels.threads import as_array, run_in_chunks

# Squared entries of a matrix with a trace of 1: one that is lost in rounding, and a safe divisor.
_NEGLIGIBLE, _TINY = 1e-34, 1e-60
_MOST_ITERATIONS = 30  # for one eigenvalue, which usually takes two or three


@helper
def _make_tridiagonal(matrix: Pointer, size: int, diagonal: Pointer, squares: Pointer) -> None:
    """Fill the diagonal and the squares of the entries beside it. The matrix is overwritten."""
    zero, end = splat_half(matrix, 0.0), size * HALF
    for k in range(0, end, HALF):
        normal, first, square = pointer(matrix, k * size), k + HALF, zero
        for i in range(first, end, HALF):
            square += load_half(normal, i) * load_half(normal, i)
        store(diagonal, k, load_half(normal, k))
        store(squares, k, square)
        if first + HALF >= end:
            continue
        lead, length = load_half(normal, first), math.sqrt(square)
        store(normal, first, lead + where_less(lead, 0.0, -length, length))
        scale = where_less(square, _TINY, 0.0, 1.0 / (square + abs(lead) * length))
        update, along = diagonal, zero  # the rest of the diagonal is still free
        for i in range(first, end, HALF):
            product = zero
            for j in range(first, end, HALF):
                product += load_half(matrix, i * size + j) * load_half(normal, j)
            store(update, i, product * scale)
            along += product * scale * load_half(normal, i)
        for i in range(first, end, HALF):
            store(update, i, load_half(update, i) - along * scale * 0.5 * load_half(normal, i))
        for i in range(first, end, HALF):
            row, a, b = pointer(matrix, i * size), load_half(normal, i), load_half(update, i)
            for j in range(first, end, HALF):
                change = a * load_half(update, j) + b * load_half(normal, j)
                store(row, j, load_half(row, j) - change)


@helper
def _iterate(diagonal: Pointer, squares: Pointer, first: int, last: int) -> None:
    """One QL iteration with Wilkinson's shift, which takes `diagonal[first]` to an eigenvalue."""
    top, square = load_half(diagonal, first), max(load_half(squares, first), _TINY)
    gap = (load_half(diagonal, first + HALF) - top) * 0.5
    radius = math.sqrt(gap * gap + square)
    shift = top - square / (gap + where_less(gap, 0.0, -radius, radius))
    cosine, sine = splat_half(diagonal, 1.0), splat_half(diagonal, 0.0)  # both are squared
    gamma = load_half(diagonal, last) - shift
    pivot = gamma * gamma
    for i in range(last - HALF, first - HALF, -HALF):
        square, entry = max(load_half(squares, i), _TINY), load_half(diagonal, i)
        both, if_singular, before = pivot + square, cosine * square, gamma
        store(squares, i + HALF, sine * both)
        cosine, sine = pivot / both, square / both
        gamma = cosine * (entry - shift) - sine * before
        store(diagonal, i + HALF, before + (entry - gamma))
        pivot = where_less(cosine, _TINY * _TINY, if_singular, gamma * gamma / cosine)
    store(squares, first, sine * pivot)
    store(diagonal, first, shift + gamma)


@kernel
def series_eigenvalues(matrices: Array, found: Array, work: Array) -> None:
    """`work` has a row of `HALF` lanes for each entry of a matrix, and for two more of its rows."""
    count, size = found.shape
    matrix, last = pointer(work, 0), (size - 1) * HALF
    diagonal, squares = pointer(work, size * size * HALF), pointer(work, size * (size + 1) * HALF)
    for start in range(0, count, HALF):
        for lane in range(HALF):
            window, trace = min(start + lane, count - 1), 0.0
            for i in range(size):
                trace += matrices[window, i, i]
            found[window, 0], entries = trace, pointer(matrices, window * size * size)
            scale = 1 / trace if trace > 1e-300 else 0.0
            for i in range(size * size):
                matrix[i * HALF + lane] = entries[i] * scale
        _make_tridiagonal(matrix, size, diagonal, squares)
        for first in range(0, last, HALF):
            for _ in range(_MOST_ITERATIONS):
                if least(-load_half(squares, first)) > -_NEGLIGIBLE:
                    break
                _iterate(diagonal, squares, first, last)
        for end in range(last, 0, -HALF):  # a bubble sort, which has no branches
            for i in range(0, end, HALF):
                a, b = load_half(diagonal, i), load_half(diagonal, i + HALF)
                store(diagonal, i, min(a, b))
                store(diagonal, i + HALF, max(a, b))
        for lane in range(min(HALF, count - start)):
            trace = found[start + lane, 0]
            for i in range(size):
                found[start + lane, i] = diagonal[i * HALF + lane] * trace


def eigenvalues(covariance: Tensor) -> Tensor:
    """The ascending eigenvalues of float64 matrices shaped (N, windows, volumes, volumes)."""
    _, count, size, _ = covariance.shape
    found = np.empty(covariance.shape[:3])

    def task(matrices: Array, out: Array, start: int, stop: int) -> None:
        # Whole vectors, so that the rounding does not depend on the number of threads.
        own = slice(start * HALF, stop * HALF)
        series_eigenvalues(matrices[own], out[own], np.empty((size * (size + 2), HALF)))

    for matrices, out in zip(as_array(covariance), found, strict=True):
        run_in_chunks(functools.partial(task, matrices, out), -(-count // HALF), matrices.size)
    return torch.from_numpy(found)
