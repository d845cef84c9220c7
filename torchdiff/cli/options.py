"""Options and checks that several commands share."""

import functools
import math
import operator
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchdiff.cli.guard import Inputs
from torchdiff.cli.terminal import joined, say, warn

if TYPE_CHECKING:
    import torch

    from torchdiff.io import Scan

FILE = click.Path(path_type=Path)


class _Positive(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: Any, context: Any) -> float:
        number = click.FLOAT.convert(value, param, context)
        if not 0 < number < math.inf:
            self.fail(f"{value} is out of range: use a finite number above 0.", param, context)
        return number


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


POSITIVE, SCHEDULE = _Positive(), _Schedule()

overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
report = click.option("--report", type=FILE, help="Draw before, after and difference in a PNG.")
mask = click.option("--mask", type=FILE, help="An image that is non-zero where to work.")
dimensions = click.option(
    "--dimensions",
    type=click.IntRange(2, 3),
    help="Filter within slices, or across them too.  [default: 2 if they are 3 pixels thick]",
)
series = click.option("--series", help="Which of a DICOM folder's: its number, description or UID.")
dtype = click.option(
    "--dtype",
    type=click.Choice(["float32", "same"]),
    default="float32",
    show_default=True,
    help="same rounds and clips to the input's type.",
)
max_memory = click.option(
    "--max-memory", type=_Size(), help="Such as 1.5G: a larger NIfTI scan is filtered in slabs."
)
device = click.option("--device", default="cpu", show_default=True, help="Such as cpu or cuda:0.")


def output(*, required: bool = True) -> Any:
    return click.option("-o", "--output", type=FILE, required=required, help="The file to write.")


def check_outputs(
    image: Path | None, picture: Path | None, overwrite: bool, inputs: Inputs
) -> None:
    """Refuse, before any work is done, what could not be written afterwards."""
    from torchdiff.io.files import check_writable

    if image is not None:
        check_writable(image)
    if picture is not None and picture.suffix.lower() != ".png":
        raise ValueError(f"{picture}: the report is a PNG picture; end its name in .png.")
    if image is not None and picture is not None and image.resolve() == picture.resolve():
        raise ValueError(f"{image} is both the output and the report: give them two names.")
    for target in (image, picture):
        if target is not None:
            inputs.check_free(target, overwrite)


def pick_device(name: str) -> "torch.device":
    import torch

    rank = os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", ""))
    if name == "cuda" and rank.isdecimal() and torch.cuda.is_available():
        name = f"cuda:{int(rank) % torch.cuda.device_count()}"
    try:
        return torch.ones(1, device=name).cpu().to(name).device
    except Exception as error:  # torch raises several kinds, depending on the device
        raise ValueError(f"--device {name} is not available here: use --device cpu.") from error


def introduce(scan: "Scan", path: Path) -> None:
    count = f", {len(scan.image)} volumes" if len(scan.image) > 1 else ""
    count += f", {scan.image.shape[1]} channels" if scan.image.shape[1] > 1 else ""
    say("Input", f"{path}: {joined(scan.image.shape[2:])} at {joined(scan.spacing)} mm{count}")
    for note in scan.notes:
        warn(f"{path}: {note}")


def read_mask(path: Path | None, scans: "list[Scan]", source: Path) -> "torch.Tensor | None":
    """Where to work: inside the mask file, and outside what the scans mark as padding."""
    from torchdiff.io import read
    from torchdiff.io.scan import check_same_grid

    shape = (1, 1, *scans[0].image.shape[2:])
    masks = [s.mask.flatten(0, 1).all(0).reshape(shape) for s in scans if s.mask is not None]
    if path is not None:
        found = read(path)
        check_same_grid(scans[0], found, source, path)
        if found.image.shape[:2] != (1, 1):
            raise ValueError(f"{path} holds several volumes: give a mask with one.")
        masks.append(found.image.abs().reshape(shape) > 0)
        if not masks[-1].any():
            raise ValueError(
                f"{path} is zero everywhere: give a mask that is non-zero where to work."
            )
    return functools.reduce(operator.and_, masks) if masks else None
