"""The `torchdiff fit` command."""

from pathlib import Path
from typing import Any

import click
import cloup
from cloup import option, option_group

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import FitData, Training

COUNT = click.IntRange(1)


@cloup.command()
@cloup.argument("scans", nargs=-1, required=True, type=FILE)
@option_group("What to write", options.output(), options.overwrite)
@option_group(
    "What to learn from",
    option(
        "--second",
        type=FILE,
        multiple=True,
        help="A repeat of each scan: a folder with the same file names, or this flag once for "
        "each scan.",
    ),
    option("--clean", type=FILE, multiple=True, help="A clean reference, given like --second."),
    option("--repeats", is_flag=True, help="Take each scan's volumes as repeats of one another."),
    option(
        "--sigma",
        type=POSITIVE,
        help="The noise's standard deviation, if it is known and you give none of the above.",
    ),
    options.dimensions,
)
@option_group(
    "Where to start",
    option(
        "--preset", type=options.PRESET, help="A trained filter.  [default: as denoise chooses]"
    ),
    option("--layer", type=FILE, help="The filter in this file."),
    option(
        "--learn",
        help="The parameters to fit, such as kappa,presmooth. The default is all of them, except "
        "that mri and ct fit only their strength if there are no repeats or clean references.",
    ),
)
@option_group(
    "How long, and on what",
    option(
        "--minutes", type=POSITIVE, help="The time limit. Without --steps, training uses all of it."
    ),
    option(
        "--steps",
        type=COUNT,
        help="The number of optimiser steps.  [default: 100, or 500 for all the weights of mri or "
        "ct]",
    ),
    option(
        "--seed",
        type=click.IntRange(0),
        default=0,
        help="The random seed of the patches and the validation split.",
    ),
    option(
        "--checkpoints", type=FILE, help="Keep logs and checkpoints here, and resume from them."
    ),
    option(
        "--accelerator",
        default="cpu",
        show_default=True,
        help="Lightning's accelerator, such as gpu.",
    ),
    option("--devices", type=COUNT, default=1, help="The number of processes on this machine."),
    option(
        "--nodes", type=COUNT, default=1, help="The number of machines, under torchrun or SLURM."
    ),
)
@methods.method_flags
def fit(output: Path, learn: str | None, overwrite: bool, **flags: Any) -> None:
    """Fit a filter to scans, for denoise --layer.

    Examples:

        \b
        torchdiff fit first/ --second repeats/ -o protocol.json --minutes 5
        torchdiff fit bold.nii.gz --repeats -o protocol.json

    SCANS are files or folders. With --clean the filter learns to reproduce the references. With
    --second or --repeats it learns to predict one repeat from another (Noise2Noise). With neither
    it minimises Stein's unbiased risk estimate (SURE), and seldom improves on a preset. With both
    --clean and --second a two-image filter is fitted, for denoise-pair --layer.

    Some data is held out for validation. If the fitted filter does not clearly beat the initial one
    there, the initial filter is saved.
    """
    from torchdiff.workflows.fit.function import fit_files

    data = grouped(FitData, {**flags, "learn": None if learn is None else learn.split(",")})
    asked, training = methods.filter_choice(flags), grouped(Training, flags)
    fit_files(data, asked, training, output, overwrite, Terminal())
