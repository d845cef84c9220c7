"""Fitted layers that ship with the package, as layer files beside this module."""

from pathlib import Path
from typing import Any

from torchdiff._version import PRESET_VERSIONS as VERSIONS
from torchdiff.core.checks import check_choice
from torchdiff.core.image import Spacing
from torchdiff.core.interface import CallDefaults
from torchdiff.core.runtime import BACKENDS
from torchdiff.layers.call import check_defaults
from torchdiff.layers.options import Learn
from torchdiff.layers.state_dicts import accept_versions
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.storage import from_record, read_record

_FOLDER = Path(__file__).parent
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
    """Return a trained denoising layer, which estimates the noise itself.

    Args:
        name: ``"mri"``, ``"ct"`` and ``"pet"`` are trained `FilterBankDiffusion` layers, and the
            most accurate. ``"mri-fast"`` is a `PeronaMalik` schedule, and far quicker. A name such
            as ``"mri@3"`` gives the version too.
        version: From 1 to 5 for ``"mri"``, to 4 for ``"ct"`` and ``"mri-fast"``, and 1 for
            ``"pet"``; by default the newest. A version never changes, and neither does its noise
            estimate. Loading a state dict that was saved from another version brings that version
            back.
        ndim: 2 or 3 gives the plain layer fitted for slices or for volumes. By default you get
            both in one module, which chooses by its input. In the newest versions that module also
            filters thick slices one by one and leaves extreme voxels out, as `denoise` does.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: What to estimate without `sigma`: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        learn: The parameters to fine-tune, as for `FilterBankDiffusion` or `PeronaMalik`.
        backend: The implementation to use, as for those layers.

    Examples:
        >>> pretrained("mri-fast", ndim=3).edge_stop
        'rational'
    """
    name, version = resolved(name, version)
    check_choice("backend", backend, BACKENDS)
    if ndim not in (None, 2, 3):
        raise ValueError(f"ndim={ndim!r} has no preset: use 2, 3 or None.")

    defaults = CallDefaults(spacing, sigma, noise)
    check_defaults(defaults)
    if sigma is not None and noise is not None:
        raise ValueError("sigma= gives the noise and noise= estimates it: keep one.")
    given = {name: value for name, value in defaults._asdict().items() if value is not None}

    def read(number: int) -> Any:
        has_air = (name, number) == ("mri", 3)
        record = read_record(_FOLDER / f"{name}-{2 if has_air else number}.json")
        for part in (record["options"]["slices"], record["options"]["volumes"]):
            part["options"].setdefault("estimator", 1)
            if has_air:
                part["options"]["air"] = {"dtype": "float32", "shape": [4], "values": _AIR}
        return from_record(record, name, learn=learn, backend=backend, **given)

    try:
        both = read(version)
    except ValueError as error:  # the shipped file is sound, so an argument is at fault
        raise (error.__cause__ or error) from None
    if name == "mri-fast":  # its schedule is no part of a state dict, as the others' weights are
        every = [read(number) for number in VERSIONS[name]]
        accept_versions(both.slices, [each.slices for each in every])
        accept_versions(both.volumes, [each.volumes for each in every])
    return {None: both, 2: both.slices, 3: both.volumes}[ndim]


def resolved(name: str, version: int | None = None) -> tuple[str, int]:
    """The plain name and the version of a preset such as "mri" or "mri@3"."""
    if isinstance(name, str) and "@" in name:
        if version is not None:
            raise ValueError(f"{name} names its version, and so does version=: keep one.")
        name, _, number = name.partition("@")
        version = int(number) if number.isdecimal() else number  # type: ignore[assignment]
    check_choice("name", name, VERSIONS)
    if version is not None and (isinstance(version, bool) or version not in VERSIONS[name]):
        known = ", ".join(map(str, VERSIONS[name]))
        raise ValueError(f"version={version!r} of {name} does not exist: use {known} or None.")
    return name, int(version or VERSIONS[name][-1])
