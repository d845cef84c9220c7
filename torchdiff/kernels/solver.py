"""The multigrid solver's smoother and residual as kernels, with backward passes derived by hand.

For A u = f, a half sweep sets u_p = (f_p + sum_q w_pq u_q) / D_p on one colour. If a_p is the
gradient at that cell over D_p, then f_p receives a_p, and w_pq receives a_p (u_q - u_p). A is
symmetric, so the running sum of the a is itself Gauss-Seidel: on A s = the incoming gradient, from
0, with the colours reversed. The residual of that system is the gradient by the starting u.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.core import multigrid
from torchdiff.core.memory import fresh
from torchdiff.core.multigrid import System
from torchdiff.kernels import local, relaxation
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.fields import Band, Fields
from torchdiff.kernels.local import Spot, at, beside, put
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.relaxation import ALONG_Z, MASS, RIGHT, SOLUTION
from torchdiff.kernels.simd import present, where_less
from torchdiff.kernels.standin import stand_in
from torchdiff.kernels.threads import per_axis, share_out

_SWEEPS_A_PASS = 4  # the planes of more would not stay in the cache

NEW, OLD, SUM, EARLIER_SUM, RED, BY_FACES, RESULTS = 0, 1, 2, 3, 4, 5, 8


@inline
def _residual(spot: Spot, figures: Any) -> None:
    v, mass = at(spot, SOLUTION), at(spot, MASS)
    result = present(at(spot, RIGHT)) - v * where_less(mass, math.inf, mass, 1.0)
    for axis in range(3):
        ahead = at(spot, ALONG_Z + axis) * (beside(spot, SOLUTION, axis, 1) - v)
        behind = beside(spot, ALONG_Z + axis, axis, -1) * (beside(spot, SOLUTION, axis, -1) - v)
        result += present(ahead) + present(behind)
    put(spot, MASS + 1, result)


@inline
def _end(spot: Spot, axis: int, step: int) -> Any:
    """A cell's a, its new value, and the value that its neighbours saw during the sweep."""
    new = beside(spot, NEW, axis, step)
    seen = where_less(beside(spot, RED, axis, step), 0.5, beside(spot, OLD, axis, step), new)
    return beside(spot, SUM, axis, step) - present(beside(spot, EARLIER_SUM, axis, step)), new, seen


@inline
def _by_faces(spot: Spot, figures: Any) -> None:
    a, u, seen = _end(spot, 0, 0)
    for axis in range(3):
        a_far, u_far, seen_far = _end(spot, axis, 1)
        part = a * (seen_far - u) + a_far * (seen - u_far)
        put(spot, RESULTS + axis, at(spot, BY_FACES + axis) + part)


def _lengths(faces: Sequence[Tensor | None]) -> list[float]:
    return [math.inf if weights is None else 1.0 for weights in faces]


def _colours(u: Tensor, faces: Sequence[Tensor | None]) -> list[Tensor]:
    """Two chequerboards, as overlapping views of one alternating line."""
    line = (torch.arange(sum(u.shape[2:]) + 1) % 2).to(u.dtype)
    steps = [0, 0, *[int(weights is not None) for weights in faces]]
    return [line.as_strided((1, 1, *u.shape[2:]), steps, start) for start in (1, 0)]


def _swept(
    u: Tensor, f: Tensor, mass: Any, faces: Sequence[Any], sweeps: int, first: int
) -> Tensor:
    out, colours = (
        fresh(u.shape, u.dtype),
        [c[:, :, :1] if u.ndim > 3 else c for c in _colours(u, faces)],
    )
    fields = Fields([u, f, *per_axis(faces, None), mass, *colours, out], _lengths(faces))
    slots = relaxation.SPARE_SLOTS + (MASS + (mass is not None)) * (2 * sweeps + 2)

    def task(band: Band, begin: int, end: int) -> None:
        relaxation.gauss_seidel(
            band.table, band.skip, 2 * sweeps, first, fields.moves, tuple(band.grid),
            scratch(slots * band.grid.pitch, fields.dtype, 0.0), begin, end,
        )  # fmt: skip

    for band in fields.bands(2 * sweeps, relaxation.RESULT):
        share_out(functools.partial(task, band), fields.planes, 4 * sweeps * fields.voxels)
    return out


def _left_over(u: Tensor, f: Tensor | None, mass: Any, faces: Sequence[Any]) -> Tensor:
    out = fresh(u.shape, u.dtype)
    local.run([_residual], [u, f, *per_axis(faces, None), mass], [out], _lengths(faces))
    return out


class _ByFaces:
    """Gathers the gradient by the weights, channel by channel."""

    def __init__(self, u: Tensor, faces: Sequence[Tensor | None]) -> None:
        self._faces = faces
        self._sums = [
            None if w is None else fresh((*u.shape[:2], *w.shape[2:]), u.dtype).zero_()
            for w in faces
        ]

    def add(self, new: Tensor, old: Any, total: Tensor, earlier: Any) -> None:
        red = None if old is None else _colours(new, self._faces)[0]
        sums = per_axis(self._sums, None)
        local.run([_by_faces], [new, old, total, earlier, red, *sums], sums, _lengths(self._faces))

    def result(self) -> list[Tensor | None]:
        pairs = zip(self._sums, self._faces, strict=True)
        return [None if s is None or w is None else s.sum_to_size(w.shape) for s, w in pairs]


def _flat(system: System, u: Tensor, f: Tensor) -> tuple[Any, ...]:
    return u, f, system.mass, *[system.faces.get(axis) for axis in range(u.ndim - 2)]


def _system(mass: Tensor | None, faces: Sequence[Tensor | None]) -> System:
    return System({axis: w for axis, w in enumerate(faces) if w is not None}, mass)


def gauss_seidel(system: System, u: Tensor, f: Tensor, sweeps: int, backend: str) -> Tensor:
    """`core.multigrid.gauss_seidel`."""

    def fused(u: Tensor, f: Tensor, mass: Any, *faces: Any) -> list[Tensor]:
        for done in range(0, sweeps, _SWEEPS_A_PASS):
            u = _swept(u, f, mass, faces, min(sweeps - done, _SWEEPS_A_PASS), 0)
        return [u]

    def plain(u: Tensor, f: Tensor, mass: Any, *faces: Any) -> list[Tensor]:
        return [multigrid.gauss_seidel(_system(mass, faces), u, f, sweeps, backend)]

    def adjoint(values: Sequence[Any], incoming: Sequence[Tensor], wanted: Any) -> list[Any]:
        (u, f, mass, *faces), (gradient,) = values, incoming
        states, by_faces, total = [u], _ByFaces(u, faces), fresh(u.shape, u.dtype).zero_()
        for _ in range(sweeps):
            states.append(_swept(states[-1], f, mass, faces, 1, 0))
        for _ in range(sweeps):
            earlier, total = total, _swept(total, gradient, mass, faces, 1, 1)
            by_faces.add(states.pop(), states[-1], total, earlier)
        return [_left_over(total, gradient, mass, faces), total, None, *by_faces.result()]

    return stand_in(fused, plain, adjoint, *_flat(system, u, f))[0] if sweeps else u


def residual(system: System, u: Tensor, f: Tensor, backend: str) -> Tensor:
    """`System.residual`."""

    def fused(u: Tensor, f: Tensor, mass: Any, *faces: Any) -> list[Tensor]:
        return [_left_over(u, f, mass, faces)]

    def plain(u: Tensor, f: Tensor, mass: Any, *faces: Any) -> list[Tensor]:
        return [_system(mass, faces).residual(u, f, backend)]

    def adjoint(values: Sequence[Any], incoming: Sequence[Tensor], wanted: Any) -> list[Any]:
        (u, _, mass, *faces), (gradient,) = values, incoming
        by_faces = _ByFaces(u, faces)
        by_faces.add(u, None, gradient, None)
        return [_left_over(gradient, None, mass, faces), gradient, None, *by_faces.result()]

    return stand_in(fused, plain, adjoint, *_flat(system, u, f))[0]
