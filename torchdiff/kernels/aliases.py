"""Names for what kernels pass around. Numba infers the real types, so these are for the reader."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A contiguous NumPy array."""

Pointer: TypeAlias = Any
"""The address of an array's element, from `simd.pointer`. Indexing it checks no bounds."""

Vector: TypeAlias = Any
"""Consecutive values side by side in registers, from `simd.load` or `simd.splat`."""

Arrays: TypeAlias = tuple[Array, ...]
Pointers: TypeAlias = tuple[Pointer, ...]
Vectors: TypeAlias = tuple[Vector, ...]
Integers: TypeAlias = tuple[int, ...]

Intrinsic: TypeAlias = tuple[Any, Callable[..., Any]]
"""What a function under Numba's `intrinsic` returns: its signature, and what emits its code."""
