"""Voxel grids in the world, and how the axes of one relate to those of another."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 0.02  # voxels, anywhere in the grid; headers round their numbers


class Grid(NamedTuple):
    """The places of an image's voxels."""

    shape: tuple[int, ...]
    """The sizes, always of three axes."""
    affine: NDArray[Any]
    """The affine map from voxel indices to millimetres towards right, anterior and superior."""

    @classmethod
    def of(cls, shape: Sequence[int], affine: NDArray[Any]) -> Self:
        """The grid of an image with one to three spatial axes."""
        return cls((*map(int, shape), 1, 1)[:3], np.asarray(affine, np.float64))

    @property
    def spacing(self) -> NDArray[Any]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


class Axis(NamedTuple):
    """The axis of a new grid that corresponds to one of an old grid."""

    number: int
    size: int
    step: float
    """The new spacing in old voxels. It is negative if the axis runs the other way."""
    start: float
    """The old index at which the first new voxel lies."""

    def old_indices(self) -> NDArray[Any]:
        return self.start + self.step * np.arange(self.size)

    @property
    def keeps_voxels(self) -> bool:
        """Whether the voxels lie where they did, although they may be cropped or reversed."""
        places = self.old_indices()
        is_on_centres = np.abs(places - places.round()).max() < _TOLERANCE
        return bool(is_on_centres and abs(abs(self.step) - 1) < _TOLERANCE)


class GridChange:
    """The relation between an old grid and a new one."""

    def __init__(self, old: Grid, new: Grid) -> None:
        self.old, self.new = old, new
        self.matrix = np.linalg.solve(old.affine, new.affine)
        """The affine map from new voxel indices to old ones."""
        self._moves = np.abs(self.matrix[:3, :3]) * new.shape > _TOLERANCE

    @property
    def is_none(self) -> bool:
        drift = np.abs(self.matrix - np.eye(4))[:3] @ [*self.new.shape, 1]
        return self.old.shape == self.new.shape and bool(drift.max() < _TOLERANCE)

    def along(self, axis: int) -> Axis | None:
        """The new axis that is parallel to an old one, if there is one."""
        found = [new for new in range(3) if np.flatnonzero(self._moves[:, new]).tolist() == [axis]]
        return self._axis(axis, found[0]) if found else None

    def across(self, axis: int) -> Axis | None:
        """The new axis whose slices are parallel to those of an old axis, if there is one."""
        found = np.flatnonzero(self._moves[axis])
        return self._axis(axis, int(found[0])) if len(found) == 1 else None

    def kept_slices(self, axis: int) -> Axis | None:
        """The axis that `across` gives, but only if each new slice is one of the old ones."""
        found = self.across(axis)
        if found is None or not found.keeps_voxels:
            return None
        places = found.old_indices().round()
        return found if places.min() >= 0 and places.max() < self.old.shape[axis] else None

    def _axis(self, old: int, new: int) -> Axis:
        step, start = self.matrix[old, [new, 3]]
        return Axis(new, self.new.shape[new], float(step), float(start))

    def fraction_inside(self) -> float:
        """The fraction of the new voxels that lie within the old field of view."""
        lines = [np.linspace(0, size - 1, min(size, 60)) for size in self.new.shape]
        places = self.matrix[:3] @ np.reshape(np.meshgrid(*lines, [1.0]), (4, -1))
        halves = np.array(self.old.shape)[:, None] / 2
        return float((np.abs(places + 0.5 - halves) <= halves + 1e-3).all(0).mean())

    def refinement(self, axis: int) -> float:
        """By how much the new grid is finer along an old axis. It is below 1 if that is coarser."""
        return 1 / float(np.abs(self.matrix[axis, :3]).max())

    def fills(self, axis: int) -> Axis | None:
        """The axis that `along` gives, but only if it spans exactly the old one's extent."""
        found = self.along(axis)
        if found is None or self.across(axis) is None:
            return None
        faces = sorted(found.start + found.step * np.array([-0.5, found.size - 0.5]))
        is_filled = np.allclose(faces, [-0.5, self.old.shape[axis] - 0.5], 0, _TOLERANCE / 10)
        return found if is_filled else None


def orthogonal(grid: Grid, slice_axis: int, spacing: Sequence[float] | None = None) -> Grid:
    """An orthogonal grid that covers another, with slices parallel to that one's.

    A tilted stack gets wider. By default the voxels keep their size within the slices, and the
    slices stay where they are. With a `spacing`, each axis takes the nearest number of voxels.
    """
    order = [*[axis for axis in range(3) if axis != slice_axis], slice_axis]
    directions, sides = np.linalg.qr(grid.affine[:3, order])
    back, signs = np.argsort(order), np.sign(sides.diagonal())
    directions, own = (directions * signs)[:, back], np.abs(sides.diagonal())[back]
    steps = own if spacing is None else np.asarray(spacing, float)
    lengths = np.abs(directions.T @ grid.affine[:3, :3]) @ np.subtract(grid.shape, 1) + own
    shape = np.maximum(np.floor(lengths / steps + 0.5), 1).astype(int)
    middle = grid.affine[:3] @ [*np.subtract(grid.shape, 1) / 2, 1]
    affine = np.eye(4)
    affine[:3, :3] = directions * steps
    affine[:3, 3] = middle - affine[:3, :3] @ ((shape - 1) / 2)
    return Grid.of(shape.tolist(), affine)
