"""Flags that several commands share."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from cloup import option

from torchdiff.workflows.settings import PINNED, PRESETS, VOLUMES, Study

_Group = TypeVar("_Group")

FILE = click.Path(path_type=Path)


class _Positive(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: Any, context: Any) -> float:
        number = click.FLOAT.convert(value, param, context)
        if not 0 < number < math.inf:
            self.fail(f"{value} is out of range: use a finite number above 0.", param, context)
        return number


class _Level(click.ParamType):
    name = "number|file"

    def convert(self, value: Any, param: Any, context: Any) -> float | Path:
        try:
            float(value)
        except ValueError:
            if not Path(value).exists():
                self.fail(f"{value} is no number, and no file has that name.", param, context)
            return Path(value)
        return POSITIVE.convert(value, param, context)


class _Schedule(click.ParamType):
    name = "n[,n...]"

    def convert(self, value: Any, param: Any, context: Any) -> float | list[float]:
        numbers = [click.FLOAT.convert(part, param, context) for part in value.split(",")]
        return numbers if len(numbers) > 1 else numbers[0]


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: Any, context: Any) -> int:
        found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(i?B)?", str(value), re.I)
        if not found or not float(found[1]):
            self.fail(f"{value} is no size: write it like 1500M or 1.5G.", param, context)
        base = 1024 if (found[3] or "").lower() == "ib" else 1000
        return int(float(found[1]) * base ** (2 + "MGT".index(found[2].upper())))


class _Preset(click.Choice):
    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"[{'|'.join(PRESETS)}][@N]"


def _as_tuple(context: click.Context, param: click.Parameter, value: str | None) -> tuple[str, ...]:
    return () if value is None else (value,)


LEVEL = _Level()
POSITIVE, SCHEDULE, PRESET = _Positive(), _Schedule(), _Preset((*PRESETS, *PINNED))

output_dir = option("--output-dir", type=FILE, help="The folder to write to, for many scans.")
sidecar = option(
    "--sidecar", is_flag=True, help="Record what was done in a JSON file beside the output."
)
desc = option("--desc", metavar="LABEL", help="Put desc-LABEL in the names of a study's outputs.")
participant_label = option(
    "--participant-label",
    multiple=True,
    metavar="LABEL",
    help="Take only these subjects of a study, as in 01,02.",
)
overwrite = option("--overwrite", is_flag=True, help="Replace outputs that exist already.")
report = option(
    "--report",
    type=FILE,
    help="Also write a page to look through the result (.html), or one picture of it (.png).",
)
mask = option("--mask", type=FILE, help="Work only where this image is not zero.")
keep_noise = option(
    "--keep-noise",
    type=click.FloatRange(0, 1),
    default=0.0,
    metavar="FRACTION",
    help="Add back this fraction of what the filter removed. About 0.5 keeps faint spots visible.",
)
minutes = option("--minutes", type=POSITIVE, help="The time limit for --tune.")
dimensions = option(
    "--dimensions",
    type=click.IntRange(2, 3),
    metavar="2|3",
    help="2 filters within slices, and 3 across them too. By default, slices that are at least "
    "three times as thick as their pixels are wide are filtered one by one.",
)
series = option(
    "--series",
    callback=_as_tuple,
    help="The number, description or UID of the series, if a DICOM folder has several.",
)
strength = option(
    "--strength", type=POSITIVE, default=1.0, help="Above 1 smooths more, and below 1 less."
)
volumes = option(
    "--volumes",
    type=click.Choice(VOLUMES),
    help="Whether to filter the volumes jointly or one by one. By default, MR scans with three or "
    "more volumes are filtered jointly.",
)
two_series = option(
    "--series", multiple=True, help="Choose from DICOM folders: give it once for each scan."
)
as_json = option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
dtype = option(
    "--dtype",
    type=click.Choice(["float32", "same"]),
    default="float32",
    show_default=True,
    help="The type of the output's values. With same, they are rounded to the input's type.",
)
max_memory = option(
    "--max-memory",
    type=_Size(),
    help="The memory limit, such as 1.5G. A NIfTI scan that does not fit is processed in slabs.",
)
device = option(
    "--device", default="cpu", show_default=True, help="Where to compute, such as cpu or cuda:0."
)


def output(*, required: bool = True) -> Any:
    return option("-o", "--output", type=FILE, required=required, help="The file to write.")


def is_cohort(
    sources: Sequence[Path], output: Path | None, folder: Path | None, study: Study
) -> bool:
    if folder is None and study != Study():
        raise ValueError("--desc and --participant-label are for a BIDS study: give --output-dir.")
    if (output is None) == (folder is None) or (output is not None and len(sources) > 1):
        raise ValueError(
            "say where to write: -o FILE for one input, or --output-dir for any number."
        )
    return folder is not None


def grouped(kind: type[_Group], flags: Mapping[str, Any]) -> _Group:
    """Build the options class `kind` from those flags that are named like its fields."""
    fields = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in flags.items() if name in fields})
