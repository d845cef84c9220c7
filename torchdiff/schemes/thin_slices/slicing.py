"""How thick slices along one axis arise from thin ones, and the matrices that lead back."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdiff.core.runtime import may_keep_constants

PROFILES = ("box", "gaussian")
HARMONICS = 6
"""The flux inside a thick slice is a sum of so many sines, which vanish on its faces."""

_SMOOTHNESS = 1.5  # thick slices; the length over which the start takes the image to be alike
_RIDGE = 1e-11

Array = NDArray[np.float64]


class Slicing(NamedTuple):
    """Lengths are in steps between thick slices, and the first thick slice spans 0 to 1."""

    thick: int
    thin: int
    thin_step: float
    thin_start: float = 0.0
    thickness: float = 1.0
    """The profile's width at half its height."""
    profile: str = "box"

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
        passed = np.vectorize(math.erf)(2 * math.sqrt(math.log(2)) * places.clip(-3, 3))
    weights = np.diff(passed, axis=1)
    return weights / weights.sum(1, keepdims=True)


def _homes(slicing: Slicing) -> NDArray[np.int64]:
    """The thick slice in which each thin one has its middle."""
    middles = slicing.faces()[1:] - slicing.thin_step / 2
    return middles.astype(np.int64).clip(0, slicing.thick - 1)


def _expansion(slicing: Slicing) -> Array:
    """Shaped (thin, thick): the smoothest thin slices that reduce to the thick ones."""
    reduction, faces = _reduction(slicing), slicing.faces()[1:]
    apart = np.abs(faces[:, None] - faces) / _SMOOTHNESS
    spread = ((1 + apart) * np.exp(-apart)) @ reduction.T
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


_MATRICES = {"reduction": _reduction, "expansion": _expansion, "sines": _sines, "homes": _homes}


@functools.lru_cache(maxsize=32)
def _made(name: str, slicing: Slicing) -> NDArray[np.generic]:
    return _MATRICES[name](slicing)


def _fresh(name: str, slicing: Slicing, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if name == "homes" else dtype
    return torch.tensor(_made(name, slicing), dtype=dtype, device="cpu").to(device)


@functools.lru_cache(maxsize=32)
def _kept(name: str, slicing: Slicing, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return _fresh(name, slicing, dtype, device)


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
    columns = {"reduction": slicing.thin, "expansion": slicing.thick, "sines": HARMONICS}
    return values.reshape(-1, columns[name]) if name in columns else values
