"""Whether the metadata of two scans allow them to be repeats of each other."""

import math
from typing import Any

import numpy as np

from torchdiff.io.gradients import along_axes
from torchdiff.io.metadata import derive
from torchdiff.io.scan import Scan, gradients_of
from torchdiff.io.sidecars import number

_CONTRAST = ("EchoTime", "RepetitionTime", "InversionTime", "FlipAngle")
_PARALLEL = math.cos(math.radians(15))  # directions may follow a head that has turned


def other_volumes(first: Scan, other: Scan) -> str | None:
    """In words, why the two scans' volumes cannot be paired one by one; None if they can."""
    for axis, kind in enumerate(("volumes", "channels")):
        if (own := first.image.shape[axis]) != (theirs := other.image.shape[axis]):
            return f"their number of {kind} ({own} against {theirs})"
    a, b = gradients_of(first), gradients_of(other)
    if a is None or b is None:
        return None
    if not np.allclose(a.values, b.values, rtol=0.05, atol=50):
        return "their b-values"
    if a.vectors is None or b.vectors is None:
        return None
    lengths = np.linalg.norm(a.vectors, axis=1) * np.linalg.norm(b.vectors, axis=1)
    is_turned = np.abs((a.vectors * b.vectors).sum(1)) < _PARALLEL * lengths
    return "their gradient directions" if (is_turned & (a.values > 50)).any() else None


def other_settings(first: Scan, other: Scan) -> list[str]:
    """The sidecars' keys by which the two differ in contrast or distortion."""
    a, b = derive(first).sidecar(), derive(other).sidecar()
    pairs = {name: (number(a.get(name)), number(b.get(name))) for name in _CONTRAST}
    found = [name for name, (x, y) in pairs.items() if x and y and abs(x / y - 1) > 0.05]
    own, theirs = _phase_direction(first, a), _phase_direction(other, b)
    if own is not None and theirs is not None and own @ theirs < 0.7:
        found.append("PhaseEncodingDirection")
    return found


def _phase_direction(scan: Scan, keys: dict[str, Any]) -> Any:
    """The phase-encoding direction in world coordinates, or None if it is not stated."""
    name = str(keys.get("PhaseEncodingDirection"))
    if name.rstrip("-") not in ("i", "j", "k"):
        return None
    return along_axes(scan.affine)["ijk".index(name[0])] * (-1 if "-" in name else 1)
