"""Whether two scans lie on one grid, and reordering the axes of one so that they do."""

import numpy as np

from torchdiff.io.scan import Scan
from torchdiff.io.voxels import Array


def axis_changes(old: Array, new: Array) -> Array | None:
    """For each old axis, the new one along it and 1 or -1; None if the axes are not parallel."""
    directions = [a[:3, :3] / np.linalg.norm(a[:3, :3], axis=0) for a in (old, new)]
    change = np.linalg.solve(directions[1], directions[0])
    axes = np.abs(change).argmax(0)
    if not np.allclose(np.abs(change), np.eye(3)[axes].T, atol=0.01):
        return None
    return np.stack([axes, np.sign(change[axes, range(3)])], 1).astype(int)


def in_axes_of(other: Scan, scan: Scan) -> Scan:
    """`other` with its axes swapped and flipped to run as the scan's, if that is all it takes."""
    changes = axis_changes(other.affine, scan.affine)
    if changes is None or changes.tolist() == [[0, 1], [1, 1], [2, 1]]:
        return other
    image = other.image.reshape(*other.image.shape, *[1] * (5 - other.image.ndim))
    to_old = np.zeros((4, 4))
    to_old[3, 3] = 1
    for axis, (new, sign) in enumerate(changes):
        to_old[axis, [new, 3]] = sign, (image.shape[axis + 2] - 1) * (sign < 0)
    flipped = image.flip([axis + 2 for axis in range(3) if changes[axis, 1] < 0])
    turned = flipped.movedim((2, 3, 4), tuple((changes[:, 0] + 2).tolist()))
    return Scan(turned.contiguous(), other.affine @ to_old, notes=other.notes)


def check_same_grid(scan: Scan, other: Scan, first: object, second: object) -> None:
    """Refuse two scans, named `first` and `second`, whose voxels do not coincide."""
    shapes = [(*each.image.shape[2:], 1, 1)[:3] for each in (scan, other)]
    tolerance = 0.01 * min(scan.spacing)
    apart = np.abs(scan.affine - other.affine)[:3]
    if shapes[0] != shapes[1]:
        found = f"shape ({_joined(shapes[0])} against {_joined(shapes[1])})"
    elif not np.allclose(scan.spacing[:2], other.spacing[:2], rtol=1e-3) or (
        shapes[0][2] > 1 and not np.allclose(scan.spacing, other.spacing, rtol=1e-3)
    ):
        found = f"spacing ({_joined(scan.spacing)} against {_joined(other.spacing)} mm)"
    elif (apart[:, :3] * (np.array(shapes[0]) - 1)).max() > 10 * tolerance:
        found = "orientation"
    elif apart[:, 3].max() > tolerance:
        found = f"position (by {np.linalg.norm(apart[:, 3]):.3g} mm)"
    else:
        return
    raise ValueError(f"{first} and {second} differ in {found}: resample one onto the other's grid.")


def _joined(values: tuple[float, ...]) -> str:
    return " x ".join(f"{value:.5g}" for value in values)


def check_counterparts(scan: Scan, other: Scan, name: object, other_name: object) -> None:
    """Require one grid, and a volume of the other for each volume of the scan."""
    check_same_grid(scan, other, name, other_name)
    if len(scan.image) != len(other.image):
        raise ValueError(
            f"{name} and {other_name} differ in their number of volumes "
            f"({len(scan.image)} against {len(other.image)}): give two that match."
        )


def check_repeats(scan: Scan, other: Scan, name: object, other_name: object) -> None:
    """Require a voxel of the other scan for each voxel of the first."""
    check_counterparts(scan, other, name, other_name)
    if scan.image.shape[1] != other.image.shape[1]:
        raise ValueError(f"{name} and {other_name} differ in channels: give two that match.")
