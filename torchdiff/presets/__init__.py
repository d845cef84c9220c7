"""Fitted layers that ship with the package, as layer files beside this module."""

from pathlib import Path
from typing import Any

from torchdiff.calls.door import usual
from torchdiff.core.checks import check_choice
from torchdiff.core.image import Spacing
from torchdiff.core.layer import Learn
from torchdiff.core.runtime import BACKENDS
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.storage import from_record, read_record

_FOLDER = Path(__file__).parent
_VERSIONS = {"ct": (1, 2), "mri": (1, 2, 3), "mri-fast": (1, 2)}
_AIR = (0.7, 1.1, 0.8, 0.3)  # version 3 of mri is version 2 with these limits


def pretrained(
    name: str,
    *,
    version: int | None = None,
    ndim: int | None = None,
    spacing: Spacing = None,
    sigma: Sigma | None = None,
    noise: str | None = None,
    learn: Learn = (),
    backend: str = "auto",
) -> Any:
    """A ready layer that needs no parameter.

    Args:
        name: ``"mri"`` and ``"ct"`` are trained `FilterBankDiffusion` layers, and the most
            accurate. ``"mri-fast"`` is a `PeronaMalik` schedule, and far quicker.
        version: 1, 2, or for ``"mri"`` 3; by default the newest. A version never changes. Loading
            a state dict that was saved from another version brings that version back.
        ndim: 2 or 3 gives the plain layer fitted for slices or for volumes. By default you get
            both in one module, which chooses by its input.
        spacing: For calls that give none.
        sigma: Likewise, in place of an estimate.
        noise: What to estimate otherwise: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: What to go on learning, as for the plain layer.
        backend: As for the plain layer.

    Examples:
        >>> pretrained("mri-fast", ndim=3).edge_stop
        'rational'
    """
    check_choice("name", name, _VERSIONS)
    check_choice("backend", backend, BACKENDS)
    versions = _VERSIONS[name]
    if version is not None and (isinstance(version, bool) or version not in versions):
        known = ", ".join(map(str, versions))
        raise ValueError(f"version={version!r} of {name} does not exist: use {known} or None.")
    if ndim not in (None, 2, 3):
        raise ValueError(f"ndim={ndim!r} has no preset: use 2, 3 or None.")

    given = {k: v for k, v in usual(spacing, sigma, noise)._asdict().items() if v is not None}

    def read(number: int) -> Any:
        record = read_record(_FOLDER / f"{name}-{min(number, 2)}.json")
        if number == 3:
            for part in record["options"].values():
                part["options"]["air"] = {"dtype": "float32", "shape": [4], "values": _AIR}
        return from_record(record, name, learn=learn, backend=backend, **given)

    chosen = int(version or versions[-1])
    both = read(chosen)
    if name == "mri-fast":  # its schedule is no part of a state dict, as the others' weights are
        (other,) = (read(number) for number in versions if number != chosen)
        both.slices.accept_state_of(other.slices)
        both.volumes.accept_state_of(other.volumes)
    return {None: both, 2: both.slices, 3: both.volumes}[ndim]
