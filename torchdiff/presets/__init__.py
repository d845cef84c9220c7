"""Fitted layers that ship with the package, as layer files beside this module."""

from pathlib import Path
from typing import Any

from torchdiff.core.checks import check_choice
from torchdiff.core.layer import Learn
from torchdiff.core.runtime import BACKENDS
from torchdiff.schemes.storage import from_record, read_record

_FOLDER = Path(__file__).parent


def pretrained(
    name: str, *, ndim: int | None = None, learn: Learn = (), backend: str = "auto"
) -> Any:
    """A ready layer that needs no parameter.

    Args:
        name: ``"mri"`` and ``"ct"`` are trained `FilterBankDiffusion` layers, and the most
            accurate. ``"mri-fast"`` is a `PeronaMalik` schedule, and far quicker.
        ndim: 2 or 3 gives the plain layer fitted for slices or for volumes. By default you get
            both in one module, which chooses by its input.
        learn: What to go on learning, as for the plain layer.
        backend: As for the plain layer.

    >>> pretrained("mri-fast", ndim=3).edge_stop
    'rational'
    """
    check_choice("name", name, sorted(path.stem for path in _FOLDER.glob("*.json")))
    check_choice("backend", backend, BACKENDS)
    if ndim not in (None, 2, 3):
        raise ValueError(f"ndim={ndim!r} has no preset: use 2, 3 or None.")
    both = from_record(read_record(_FOLDER / f"{name}.json"), name, learn=learn, backend=backend)
    return {None: both, 2: both.slices, 3: both.volumes}[ndim]
