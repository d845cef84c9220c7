"""The files beside an image, and those that BIDS lets it inherit from the folders above."""

import codecs
import contextlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_DEPTH = 4  # folders from an image up to its dataset's, past the session's and the subject's
_DERIVED = ("ADC", "EADC", "EXPADC", "FA", "COLFA", "TRACE", "S0MAP")

PHASE, DERIVED, NOISE_SCAN = "a phase image", "a derived map", "a scan of noise alone"


def beside(path: Path, ending: str) -> Path:
    return path.with_name(re.sub(r"\.[a-z]{3,4}(\.gz|\.bz2)?$", "", path.name, flags=re.I) + ending)


def sidecar_path(path: Path) -> Path:
    return beside(path, ".json")


def is_bids(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def name_parts(path: Path) -> tuple[set[str], str, str]:
    """The entities, the suffix and the ending of a name such as sub-1_task-a_bold.nii.gz."""
    stem, dot, ending = path.name.partition(".")
    *entities, suffix = stem.split("_")
    return set(entities), suffix, dot + ending


def applicable(image: Path, ending: str, suffix: str | None = None) -> list[Path]:
    """The files with this ending that apply to an image, the most specific last.

    In a BIDS dataset they may have another `suffix`, as the events of a run have.
    """
    own = [] if suffix or not beside(image, ending).is_file() else [beside(image, ending)]
    folders = Path(os.path.abspath(image)).parents[:_DEPTH]  # noqa: PTH100 (links must stay)
    top = next((n for n, folder in enumerate(folders) if is_bids(folder)), None)
    if top is None or not image.name.startswith("sub-"):
        return own
    entities, own_suffix, _ = name_parts(image)
    found = []
    for folder in reversed(folders[: top + 1]):
        files = sorted(folder.glob(f"*{suffix or own_suffix}{ending}"), key=lambda f: len(f.name))
        wanted = (suffix or own_suffix, ending)
        found += [f for f in files if name_parts(f)[0] <= entities and name_parts(f)[1:] == wanted]
    return found or own


def decoded_text(data: bytes) -> str:
    """Decode text as editors save it: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:4]:
        return data.decode(json.detect_encoding(data))
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8").lstrip("\ufeff")
    return data.decode("cp1252", "replace")


def read_json(path: Path, notes: list[str] | None = None) -> dict[str, Any]:
    """A file's JSON object. If there is none, an empty dictionary, with a note in `notes`."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        if isinstance(facts := json.loads(decoded_text(path.read_bytes()), strict=False), dict):
            return facts
    if notes is not None:
        notes.append(f"{path.name} is not readable JSON, so its keys are not carried over")
    return {}


def sidecar(image: Path, notes: list[str] | None = None) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for file in applicable(image, ".json"):
        facts |= read_json(file, notes)
    return facts


def json_text(facts: Mapping[str, Any]) -> str:
    return json.dumps(facts, indent=2) + "\n"


def number(value: Any) -> float | None:
    """A key's value if it is one finite number. People edit sidecars by hand."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number and math.isfinite(value) else None


def special_kind(image_type: Any) -> str | None:
    """What DICOM's ImageType says an image is, if it is no measured intensity."""
    is_listed = isinstance(image_type, Sequence) and not isinstance(image_type, str)
    words = {str(word).upper() for word in image_type[2:]} if is_listed else set()
    if words & {"P", "PHASE"}:
        return PHASE
    return DERIVED if words & {*_DERIVED, "TRACEW", "ISOTROPIC", "DIFFUSION_ANISO"} else None


def kind_of_file(image: Path, facts: Mapping[str, Any]) -> str | None:
    """What an image is, if not an intensity, by its BIDS or dcm2niix name or its sidecar."""
    entities, suffix, _ = name_parts(image)
    if image.parent.name == "fmap" and image.name.startswith("sub-"):
        return "part of a field map"
    if entities and suffix == "noRF":
        return NOISE_SCAN
    if entities and suffix.upper() in _DERIVED:
        return DERIVED
    return PHASE if is_phase(image, facts) else special_kind(facts.get("ImageType"))


def is_phase(image: Path, facts: Mapping[str, Any]) -> bool:
    """Whether an image is a phase, by its BIDS or dcm2niix name or its sidecar."""
    entities, suffix, _ = name_parts(image)
    by_type = special_kind(facts.get("ImageType")) == PHASE
    by_name = bool(entities) and suffix in ("ph", "phase", "phase1", "phase2", "phasediff")
    return by_name or by_type or "part-phase" in entities or facts.get("Units") == "rad"
