"""Pictures as radiologists look at them: the patient's right, or front, is on the left."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdiff.io.libraries import nib


class Plane(NamedTuple):
    """An anatomical plane. Axes 0, 1 and 2 run towards the patient's right, front and head."""

    name: str
    across: int
    side: int
    up: int
    letters: str
    """The direction letters for the picture's left, right, top and bottom."""


PLANES = (
    Plane("axial", 2, 0, 1, "RLAP"),
    Plane("coronal", 1, 0, 2, "RLSI"),
    Plane("sagittal", 0, 1, 2, "APSI"),
)


class Orientation:
    """How a scan's axes are swapped and reversed to come nearest to the patient's."""

    def __init__(self, affine: Any) -> None:
        turn = nib.orientations.io_orientation(affine)
        self.order: list[int] = np.argsort(turn[:, 0]).tolist()
        """The scan's axis for each of the patient's."""
        self._reversed = np.flatnonzero(turn[:, 1] < 0).tolist()

    def plane_across(self, axis: int) -> Plane:
        return PLANES[2 - self.order.index(axis)]

    def arranged(self, volume: Tensor) -> Tensor:
        """The volume with three axes, in the patient's order and directions."""
        return volume.reshape((*volume.shape, 1, 1)[:3]).flip(self._reversed).permute(self.order)

    def picture(self, volume: Tensor, plane: Plane, fraction: float = 0.5) -> Any:
        """The slice at that fraction of the way through, as rows from the top down."""
        volume, axis = volume.reshape((*volume.shape, 1, 1)[:3]), self.order[plane.across]
        index = int(fraction * volume.shape[axis])
        index = volume.shape[axis] - 1 - index if axis in self._reversed else index
        one = self.arranged(volume.narrow(axis, index, 1)).squeeze(plane.across)
        return one.float().cpu().numpy().T[::-1, ::-1]
