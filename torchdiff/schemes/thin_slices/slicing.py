"""How thick slices along one axis arise from thin ones, and the matrices that lead back."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdiff.core.runtime import device_cache, may_keep_constants

PROFILES = ("box", "gaussian")
HARMONICS = 6
"""The flux inside a thick slice is a sum of this many sines, which vanish on its faces."""

_SMOOTHNESS = 1.5  # in thick slices; the correlation length of the smooth interpolation
_RIDGE = 1e-11
_ROWS = 512  # of a matrix between thin slices at a time, which bounds the memory
_NEGLIGIBLE = 1e-5  # the weight of a thick slice in a thin one that a slab may leave out

Array = NDArray[np.float64]


class Slicing(NamedTuple):
    """The geometry of thick and thin slices along one axis.

    Lengths are in units of the thick slices' spacing, and the first thick slice spans 0 to 1.
    """

    thick: int
    thin: int
    thin_step: float
    thin_start: float = 0.0
    thickness: float = 1.0
    """The profile's width at half its height."""
    profile: str = "box"
    whole: tuple[int, int, int, int] | None = None
    """For a `part`: the thick and thin slices of the whole axis, and the first of each here."""

    def part(self, low: int, high: int) -> "Slicing":
        """The thick slices from `low` to `high`, with every thin slice that they touch.

        Its matrices are blocks of the whole axis's. Solving for the part alone would give others,
        and at a ratio near 1 there can be fewer thin slices than thick ones to solve for. The
        first thin slice is an even one, so that the network's coarser grid lies as in the whole.
        """
        first, last = low * self.thin // self.thick // 2 * 2, -(-high * self.thin // self.thick)
        return self._replace(
            thick=high - low,
            thin=last - first,
            thin_start=first * self.thick / self.thin - low,
            whole=(self.thick, self.thin, low, first),
        )

    @property
    def first_thin(self) -> int:
        """The number that its first thin slice has in the whole axis."""
        return 0 if self.whole is None else self.whole[3]

    @property
    def is_nested(self) -> bool:
        """Whether each thick slice measures only thin ones that lie inside it."""
        is_whole = (
            self.thin % self.thick == 0 and abs(self.thin * self.thin_step - self.thick) < 1e-9
        )
        return is_whole and self.profile == "box" and self.thickness <= 1

    def faces(self) -> Array:
        return self.thin_start + self.thin_step * np.arange(self.thin + 1, dtype=np.float64)


def _reduction(slicing: Slicing) -> Array:
    """Shaped (thick, thin): the slice profile, cut off at the ends of the field of view."""
    places = (slicing.faces() - (np.arange(slicing.thick)[:, None] + 0.5)) / slicing.thickness
    if slicing.profile == "box":
        passed = places.clip(-0.5, 0.5)
    else:
        scaled, near = 2 * math.sqrt(math.log(2)) * places.clip(-3, 3), np.abs(places) < 3
        passed = np.sign(places) * math.erf(2 * math.sqrt(math.log(2)) * 3)
        passed[near] = [math.erf(value) for value in scaled[near]]
    weights = np.diff(passed, axis=1)
    return weights / weights.sum(1, keepdims=True)


def _homes(slicing: Slicing) -> NDArray[np.int64]:
    """The thick slice in which each thin one has its middle."""
    middles = slicing.faces()[1:] - slicing.thin_step / 2
    return middles.astype(np.int64).clip(0, slicing.thick - 1)


def _expansion(slicing: Slicing) -> Array:
    """Shaped (thin, thick): the smoothest thin slices that reduce to the thick ones."""
    reduction, faces = _reduction(slicing), slicing.faces()[1:]
    spread = np.empty((slicing.thin, slicing.thick))
    for start in range(0, slicing.thin, _ROWS):
        apart = np.abs(faces[start : start + _ROWS, None] - faces) / _SMOOTHNESS
        spread[start : start + _ROWS] = ((1 + apart) * np.exp(-apart)) @ reduction.T
    matrix = np.linalg.solve(reduction @ spread + _RIDGE * np.eye(slicing.thick), spread.T).T
    lacking = np.zeros_like(matrix)  # for a flat image to stay flat
    lacking[np.arange(slicing.thin), _homes(slicing)] = 1 - matrix.sum(1)
    matrix += lacking - matrix @ (reduction @ lacking)
    return np.where(np.abs(matrix) < 1e-13, 0, matrix)  # tiny numbers slow a processor down


def _cells(slicing: Slicing) -> NDArray[np.int64]:
    """The thick slice in which each face between thin ones lies."""
    return slicing.faces().astype(np.int64).clip(0, slicing.thick - 1)


def _sines(slicing: Slicing) -> Array:
    """Shaped (thin + 1, harmonics): each one's flux through each face, over the step."""
    orders = np.arange(1, HARMONICS + 1) * math.pi
    return (
        np.sin((slicing.faces() - _cells(slicing))[:, None] * orders) / orders / slicing.thin_step
    )


def _spreading(slicing: Slicing) -> Array:
    """Shaped (thin, thick): the mean over the thick slices that measure each thin one."""
    weights = _reduction(slicing).T
    return weights / weights.sum(1, keepdims=True).clip(1e-3)


_MATRICES = {
    "reduction": _reduction,
    "spreading": _spreading,
    "expansion": _expansion,
    "sines": _sines,
    "homes": _homes,
}


@functools.lru_cache(maxsize=32)
def _made(name: str, slicing: Slicing) -> NDArray[np.generic]:
    if slicing.whole is None or name == "sines":
        return _MATRICES[name](slicing)
    thick, thin, low, first = slicing.whole
    found: NDArray[Any] = _made(
        name, slicing._replace(thick=thick, thin=thin, thin_start=0.0, whole=None)
    )
    own_thick, own_thin = slice(low, low + slicing.thick), slice(first, first + slicing.thin)
    if name == "homes":
        return (found[own_thin] - low).clip(0, slicing.thick - 1)
    return found[own_thick, own_thin] if name == "reduction" else found[own_thin, own_thick]


def halo(slicing: Slicing) -> int:
    """The halo of the slice profile and its inverse together, in thick slices."""
    homes, widest = _homes(slicing), 0
    for weights in (_made("expansion", slicing), _made("reduction", slicing).T):
        thin, thick = np.nonzero(np.abs(weights) > _NEGLIGIBLE)
        widest += int(np.abs(homes[thin] - thick).max()) + 1
    return widest


@device_cache(32)
def _kept(name: str, slicing: Slicing, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if name == "homes" else dtype
    return torch.tensor(_made(name, slicing), dtype=dtype, device="cpu").to(device)


def _listed(name: str, *fields: object) -> tuple[object, ...]:
    return tuple(_made(name, Slicing(*fields)).ravel().tolist())  # type: ignore[arg-type]


def _face_counts(*fields: object) -> tuple[int, ...]:
    slicing = Slicing(*fields)  # type: ignore[arg-type]
    return tuple(np.bincount(_cells(slicing), minlength=slicing.thick).tolist())


# What torch.compiler.assume_constant_result sets; calling that would load the compiler.
for _function in (_listed, _face_counts):
    vars(_function)["_dynamo_marked_constant"] = True


def face_counts(slicing: Slicing) -> tuple[int, ...]:
    """How many faces between thin slices lie in each thick one."""
    return _face_counts(*slicing)


def matrix(name: str, slicing: Slicing, like: Tensor) -> Tensor:
    """One of `_MATRICES`, copied to a device only once. Do not change it."""
    if may_keep_constants(like):
        return _kept(name, slicing, like.dtype, like.device)
    dtype = torch.long if name == "homes" else like.dtype
    values = torch.tensor(_listed(name, *slicing), dtype=dtype, device=like.device)
    columns = {
        "reduction": slicing.thin,
        "spreading": slicing.thick,
        "expansion": slicing.thick,
        "sines": HARMONICS,
    }
    return values.reshape(-1, columns[name]) if name in columns else values


def nearest(x: Tensor, slicings: Sequence[Slicing]) -> Tensor:
    """Each thin voxel gets the value of the thick one in which it lies."""
    for axis, slicing in enumerate(slicings):
        if slicing.thin_step != 1:
            x = x.index_select(axis + 2, matrix("homes", slicing, x))
    return x


def transformed(name: str, x: Tensor, slicings: Sequence[Slicing]) -> Tensor:
    """x with the matrix of this name applied along each axis that changes."""
    for axis, slicing in enumerate(slicings):
        if slicing.thin_step != 1:
            x = (x.movedim(axis + 2, -1) @ matrix(name, slicing, x).T).movedim(-1, axis + 2)
    return x


def reduced(fine: Tensor, slicings: Sequence[Slicing]) -> Tensor:
    """The thick slices that a scanner would measure."""
    return transformed("reduction", fine, slicings)
