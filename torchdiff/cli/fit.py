"""torchdiff fit."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import METHODS, Lesson, Training

COUNT = click.IntRange(1)


@click.command()
@click.argument("scans", nargs=-1, required=True, type=FILE)
@options.output()
@click.option(
    "--clean",
    type=FILE,
    multiple=True,
    help="References: a folder with the same names, or once per scan.",
)
@click.option(
    "--second", type=FILE, multiple=True, help="Each scan's other half, given like --clean."
)
@click.option("--preset", type=options.PRESET, help="Start from this.  [default: mri-fast]")
@click.option("--method", type=click.Choice(list(METHODS)), help="Start from a paper's filter.")
@click.option("--layer", type=FILE, help="Start from a layer file.")
@click.option("--learn", help="The values to fit, such as kappa,presmooth.  [default: all]")
@click.option(
    "--sigma",
    type=POSITIVE,
    help="The noise, when fitting without references.  [default: estimated]",
)
@click.option("--steps", type=COUNT, default=100, show_default=True, help="Optimiser steps.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Chooses the patches and the split."
)
@click.option(
    "--checkpoints", type=FILE, help="A folder for logs and checkpoints; a run resumes from it."
)
@click.option("--accelerator", default="cpu", show_default=True, help="Lightning's, such as gpu.")
@click.option("--devices", type=COUNT, default=1, help="Processes on this machine.")
@click.option("--nodes", type=COUNT, default=1, help="Machines, under torchrun or SLURM.")
@options.dimensions
@options.overwrite
@methods.layer_flags
def fit(output: Path, learn: str | None, overwrite: bool, **flags: Any) -> None:
    """Fit a filter to scans, for denoise --layer.

    SCANS are files or folders. Alone they are enough, if their noise is white. With --clean the
    fit is supervised. With --second each half predicts the other, and with both a pair filter is
    fitted, for denoise-pair --layer.
    """
    from torchdiff.workflows.fit import fit_files

    lesson = grouped(Lesson, {**flags, "learn": None if learn is None else learn.split(",")})
    asked, training = methods.filter_choice(flags), grouped(Training, flags)
    fit_files(lesson, asked, training, output, overwrite, Terminal())
