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
    "--second", type=FILE, multiple=True, help="A repeat of each scan, given like --clean."
)
@click.option("--repeats", is_flag=True, help="Take each scan's volumes as repeats of one another.")
@click.option(
    "--preset", type=options.PRESET, help="Start from this.  [default: as denoise chooses]"
)
@click.option("--method", type=click.Choice(list(METHODS)), help="Start from a paper's filter.")
@click.option("--layer", type=FILE, help="Start from a layer file.")
@click.option(
    "--learn",
    help="The values to fit, such as kappa,presmooth.  [default: all; but for mri and ct without "
    "references or repeats, only strength]",
)
@click.option(
    "--sigma",
    type=POSITIVE,
    help="The noise, when fitting without references.  [default: estimated]",
)
@click.option(
    "--steps",
    type=COUNT,
    help="Optimiser steps.  [default: 100, or 500 for all the weights of mri or ct]",
)
@click.option(
    "--minutes", type=POSITIVE, help="The most time to spend. Without --steps it is all used."
)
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

    SCANS are files or folders. With --clean the filter learns to give the references, and with
    --second or --repeats to predict one repeat from another. With neither it goes by the estimate
    of the noise, and seldom improves on a preset. With both --clean and --second a pair filter is
    fitted, for denoise-pair --layer.

    Some data is held back. Unless the result is clearly better there, the start is written.
    """
    from torchdiff.workflows.fit import fit_files

    lesson = grouped(Lesson, {**flags, "learn": None if learn is None else learn.split(",")})
    asked, training = methods.filter_choice(flags), grouped(Training, flags)
    fit_files(lesson, asked, training, output, overwrite, Terminal())
