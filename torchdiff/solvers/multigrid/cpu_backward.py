"""The backward passes of the multigrid solver's smoother and residual, derived by hand.

For A u = f, a half sweep sets u_p = (f_p + sum_q w_pq u_q) / D_p on one colour. If a_p is the
gradient at that cell over D_p, then f_p receives a_p, and w_pq receives a_p (u_q - u_p). A is
symmetric, so the running sum of the a is itself Gauss-Seidel: on A s = the incoming gradient, from
0, with the colours reversed. The residual of that system is the gradient by the starting u.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vectors
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.formulas import Spot, at, beside, put, run_formulas
from torchdiff.kernels.simd import present, where_less
from torchdiff.kernels.threads import per_axis
from torchdiff.solvers.multigrid.cpu import (
    FaceWeights,
    chequerboards,
    face_lengths,
    left_over,
    swept,
)

NEW, OLD, SUM, EARLIER_SUM, RED, BY_FACES, RESULTS = 0, 1, 2, 3, 4, 5, 8


@inline
def _end(spot: Spot, axis: int, step: int) -> Vectors:
    """A cell's a, its new value, and the value that its neighbours saw during the sweep."""
    new = beside(spot, NEW, axis, step)
    seen = where_less(beside(spot, RED, axis, step), 0.5, beside(spot, OLD, axis, step), new)
    return beside(spot, SUM, axis, step) - present(beside(spot, EARLIER_SUM, axis, step)), new, seen


@inline
def _by_faces(spot: Spot, coefficients: Pointer) -> None:
    a, u, seen = _end(spot, 0, 0)
    for axis in range(3):
        a_far, u_far, seen_far = _end(spot, axis, 1)
        part = a * (seen_far - u) + a_far * (seen - u_far)
        put(spot, RESULTS + axis, at(spot, BY_FACES + axis) + part)


class _ByFaces:
    """Gathers the gradient by the weights, channel by channel."""

    def __init__(self, u: Tensor, faces: FaceWeights) -> None:
        self._faces = faces
        self._sums = [
            None if w is None else fresh((*u.shape[:2], *w.shape[2:]), u.dtype).zero_()
            for w in faces
        ]

    def add(self, new: Tensor, old: Tensor | None, total: Tensor, earlier: Tensor | None) -> None:
        red = None if old is None else chequerboards(new, self._faces)[0]
        sums = per_axis(self._sums, None)
        run_formulas(
            [_by_faces], [new, old, total, earlier, red, *sums], sums, face_lengths(self._faces)
        )

    def result(self) -> list[Tensor | None]:
        pairs = zip(self._sums, self._faces, strict=True)
        return [None if s is None or w is None else s.sum_to_size(w.shape) for s, w in pairs]


def through_sweeps(
    sweeps: int, values: Sequence[Any], incoming: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """The smoother's `Adjoint`."""
    (u, f, mass, *faces), (gradient,) = values, incoming
    states, by_faces, total = [u], _ByFaces(u, faces), fresh(u.shape, u.dtype).zero_()
    for _ in range(sweeps):
        states.append(swept(states[-1], f, mass, faces, 1, 0))
    for _ in range(sweeps):
        earlier, total = total, swept(total, gradient, mass, faces, 1, 1)
        by_faces.add(states.pop(), states[-1], total, earlier)
    return [left_over(total, gradient, mass, faces), total, None, *by_faces.result()]


def through_residual(
    values: Sequence[Any], incoming: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """The residual's `Adjoint`."""
    (u, _, mass, *faces), (gradient,) = values, incoming
    by_faces = _ByFaces(u, faces)
    by_faces.add(u, None, gradient, None)
    return [left_over(gradient, None, mass, faces), gradient, None, *by_faces.result()]
