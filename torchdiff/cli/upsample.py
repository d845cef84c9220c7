"""torchdiff upsample."""

import itertools
import re
from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.options import grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import NEAREST, Files, Upsampling


class _Command(click.Command):
    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        """Click has no option with one to three values, so join them into one."""
        if "--factor" in args:
            at = args.index("--factor") + 1
            numbers = list(itertools.takewhile(re.compile(r"-?[\d.,]+$").match, args[at:]))
            if numbers:
                args = [*args[:at], ",".join(numbers), *args[at + len(numbers) :]]
        return super().parse_args(context, args)


@click.command(cls=_Command)
@click.argument("source", metavar="IN", type=options.FILE)
@options.output()
@click.option("--factor", metavar="N [N N]", help="A whole number, or one per axis: 1 1 3.")
@click.option("--isotropic", is_flag=True, help="Choose factors that bring voxels close to cubes.")
@click.option(
    "--start",
    type=click.Choice(["smooth", "nearest"]),
    help="smooth is the more accurate on anatomy; nearest is the paper's.  [default: smooth]",
)
@click.option(
    "--tolerance",
    type=float,
    help="Stop at this share of the peak flow; 0.001 gives the paper's hard edges. Implies "
    f"--start nearest.  [default: {NEAREST['tolerance']}]",
)
@click.option("--iterations", type=int, help="Take so many full steps instead.")
@options.series
@options.dtype
@options.device
@options.report
@options.overwrite
def upsample(source: Path, output: Path, factor: str | None, **flags: Any) -> None:
    """Make the voxels smaller, keeping each one's mean.

    The output covers exactly the input's field of view.
    """
    parts = [] if factor is None else factor.split(",")
    if not all(part.isdecimal() and int(part) for part in parts):
        raise ValueError(
            f"--factor {' '.join(parts)} is not valid: each voxel is split into equal parts, "
            "so use whole numbers of 1 or more."
        )

    from torchdiff.workflows.upsample.function import upsample_file

    asked = grouped(Upsampling, {**flags, "factor": [int(part) for part in parts] or None})
    upsample_file(source, output, asked, grouped(Files, flags), Terminal())
