"""torchdiff upsample."""

import itertools
import re
from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.guard import Inputs
from torchdiff.cli.terminal import joined, say, warn

# The settings with the least error on the back of Colin27; see scripts/papers/salvado.py.
SMOOTH: dict[str, Any] = {"start": "smooth", "iterations": 1, "rate": 0.25}
NEAREST: dict[str, Any] = {"start": "nearest", "tolerance": 0.8}


class _Command(click.Command):
    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        """Click has no option with one to three values, so join them into one."""
        if "--factor" in args:
            at = args.index("--factor") + 1
            numbers = list(itertools.takewhile(re.compile(r"-?[\d.,]+$").match, args[at:]))
            args = [*args[:at], *[",".join(numbers)][: len(numbers)], *args[at + len(numbers) :]]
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
def upsample(
    source: Path, output: Path, factor: str | None, isotropic: bool, start: str | None,
    tolerance: float | None, iterations: int | None, series: str | None, dtype: str, device: str,
    report: Path | None, overwrite: bool,
) -> None:  # fmt: skip
    """Make the voxels smaller, keeping each one's mean.

    The output covers exactly the input's field of view.
    """
    if (factor is None) != isotropic:
        raise ValueError("say how far to upsample: give either --factor or --isotropic.")
    if tolerance is not None and iterations is not None:
        raise ValueError("--tolerance and --iterations each end the run: keep one.")
    parts = [] if factor is None else factor.split(",")
    if not all(part.isdecimal() and int(part) for part in parts):
        raise ValueError(
            f"--factor {' '.join(parts)} is not valid: each voxel is split into equal parts, "
            "so use whole numbers of 1 or more."
        )

    import torch

    import torchdiff as td
    from torchdiff.cli.outputs import deliver
    from torchdiff.schemes.reverse import check_memory

    options.check_outputs(output, report, overwrite, Inputs([source]))
    target, scan = options.pick_device(device), td.io.read(source, series=series)
    factors = _factors([int(part) for part in parts], scan)
    check_memory(scan.image, factors, 4)
    settings = dict(
        SMOOTH if (start or ("smooth" if tolerance is None else "nearest")) == "smooth" else NEAREST
    )
    if tolerance is not None or iterations is not None:
        settings |= {
            "iterations": iterations,
            "rate": 1.0,
            "tolerance": 0.0 if tolerance is None else tolerance,
        }
    layer = td.ReverseDiffusion(factor=factors, **settings)

    options.introduce(scan, source)
    if len(factors) == 3 and scan.thickness and scan.thickness < 0.98 * scan.spacing[2]:
        warn(
            f"the slices are {scan.thickness:.3g} mm thick but {scan.spacing[2]:.3g} mm apart. "
            "Nothing was measured in the gaps, and the result treats the slices as touching."
        )
    say("Filter", layer)
    with torch.no_grad():
        result = scan.with_image(layer(scan.image.to(target), mask=scan.mask))
    say("Output", f"{joined(result.image.shape[2:])} at {joined(result.spacing)} mm")
    figure = None
    if report is not None:
        from torchdiff.cli.report import upsampling_report

        figure = upsampling_report(scan, result.image, f"{source.name} by {joined(factors)}")
    deliver({output: result}, dtype, overwrite, report, figure)


def _factors(given: list[int], scan: Any) -> list[int]:
    shape = scan.image.shape[2:]
    if len(given) > 1:
        if len(given) != len(shape):
            raise ValueError(
                f"--factor has {len(given)} numbers for {len(shape)} axes: give 1 or {len(shape)}."
            )
        return given
    steps = [step if size > 1 else None for step, size in zip(scan.spacing, shape, strict=True)]
    finest = min(filter(None, steps), default=1.0)
    factors = [
        1 if step is None else given[0] if given else int(step / finest + 0.5) for step in steps
    ]
    if not given and max(factors) == 1:
        warn("the voxels are already close to cubes, so nothing changes.")
    return factors
