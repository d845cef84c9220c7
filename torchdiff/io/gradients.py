"""A diffusion scan's gradient table, as FSL's two files and as NRRD's keys."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdiff.io.sidecars import applicable, decoded_text

_Array = NDArray[Any]
_TO_LPS = np.array([-1.0, -1.0, 1.0])


class Gradients(NamedTuple):
    values: _Array
    """The b-values."""
    vectors: _Array | None
    """Shaped (volumes, 3), towards right, anterior and superior."""


def along_axes(affine: _Array) -> _Array:
    """The world's direction of each of an image's axes, as rows."""
    return (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T


def _fsl_axes(affine: _Array) -> _Array:
    """FSL reverses the first axis of a right-handed image."""
    return along_axes(affine) * np.array([[-np.sign(np.linalg.det(affine[:3, :3]))], [1], [1]])


def _numbers(path: Path) -> _Array:
    lines = decoded_text(path.read_bytes()).splitlines()
    return np.array([re.split(r"[\s,;]+", line.strip()) for line in lines if line.strip()], float)


def read_gradients(image: Path, affine: _Array, count: int, notes: list[str]) -> Gradients | None:
    """The gradient table beside an image of `count` volumes, or inherited by BIDS' rules."""
    files = [found[-1] for ending in (".bval", ".bvec") if (found := applicable(image, ending))]
    if not files:
        return None
    try:
        values, *rest = map(_numbers, files)
        vectors = None if not rest else rest[0].T if len(rest[0]) == 3 else rest[0]
        if files[0].suffix == ".bval" and values.size == count:
            if vectors is None:
                return Gradients(values.ravel(), None)
            if vectors.shape == (count, 3):
                return Gradients(values.ravel(), np.nan_to_num(vectors) @ _fsl_axes(affine))
    except (OSError, ValueError):
        pass
    names = " and ".join(file.name for file in files)
    notes.append(
        f"no gradient table for its {count} volumes is in {names}, so none is carried over"
    )
    return None


def _row(values: _Array) -> str:
    return " ".join(f"{value:.9g}" for value in values.round(9) + 0.0)


def fsl_texts(table: Gradients, affine: _Array) -> dict[str, str]:
    """The contents of FSL's .bval and .bvec files, keyed by those endings."""
    texts = {".bval": _row(table.values) + "\n"}
    if table.vectors is not None:
        rows = np.linalg.solve(_fsl_axes(affine).T, table.vectors.T)
        texts[".bvec"] = "".join(_row(row) + "\n" for row in rows)
    return texts


def nrrd_lines(values: _Array, vectors: _Array) -> list[str]:
    """NRRD's header lines for a gradient table. A vector's squared length is b / max(b)."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    scaled = (
        vectors / np.where(lengths > 0, lengths, 1) * np.sqrt(values / (values.max() or 1))[:, None]
    )
    return [
        "measurement frame: (1,0,0) (0,1,0) (0,0,1)",
        "modality:=DWMRI",
        f"DWMRI_b-value:={values.max():.9g}",
        *[f"DWMRI_gradient_{n:04}:={_row(vector * _TO_LPS)}" for n, vector in enumerate(scaled)],
    ]


def from_nrrd(header: Mapping[str, str], count: int) -> Gradients:
    """The gradient table in a NRRD header. Raises ValueError or KeyError if it is incomplete."""
    rows: list[list[str]] = []
    while len(rows) < count:
        name = f"{len(rows):04}"
        rows += [header[f"DWMRI_gradient_{name}"].split()] * max(
            int(header.get(f"DWMRI_NEX_{name}", 1)), 1
        )
    frame = re.findall(r"[^\s(),]+", header.get("measurement frame", "1 0 0 0 1 0 0 0 1"))
    space = header.get("space", "RAS").upper()
    words = [word[0] for word in space.split("-")] if "-" in space else list(space)
    signs = [-1 if words[0] == "L" else 1, -1 if words[1] == "P" else 1, 1]
    vectors = np.array(rows, float).reshape(count, 3) @ np.array(frame, float).reshape(3, 3) * signs
    lengths = np.linalg.norm(vectors, axis=1)
    values = float(header["DWMRI_b-value"]) * (lengths / (lengths.max() or 1)) ** 2
    return Gradients(values.round(4), vectors / np.where(lengths > 0, lengths, 1)[:, None])
