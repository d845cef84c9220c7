"""torchdiff denoise."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import METHODS, VOLUMES, Files, Settings, Study


@click.command()
@click.argument("sources", metavar="IN...", nargs=-1, required=True, type=FILE)
@options.output(required=False)
@click.option("--output-dir", type=FILE, help="For many inputs, folders or a BIDS tree.")
@click.option("--desc", metavar="LABEL", help="Name a BIDS study's outputs with desc-LABEL.")
@click.option(
    "--participant-label",
    multiple=True,
    metavar="LABEL",
    help="Take only these subjects, as in 01,02.",
)
@click.option(
    "--preset",
    type=options.PRESET,
    help="A fitted filter; mri@3 pins a version.  [default: by the scan]",
)
@click.option("--method", type=click.Choice(list(METHODS)), help="A paper's filter.")
@click.option("--layer", type=FILE, help="A filter from a layer file.")
@click.option("--strength", type=POSITIVE, default=1.0, help="Above 1 smooths more; below, less.")
@click.option(
    "--sigma",
    type=options.LEVEL,
    help="The noise's deviation, or a map of it.  [default: estimated]",
)
@click.option(
    "--noise",
    type=click.Choice(["white", "correlated", "local"]),
    help="How to estimate it.  [default: local for the presets, else white]",
)
@click.option("--rician", is_flag=True, help="Also remove the bias of a magnitude MR image.")
@click.option("--tune", is_flag=True, help="First fit the filter to this scan, by itself.")
@click.option("--minutes", type=POSITIVE, help="The most time to spend on --tune.")
@click.option(
    "--coupled", is_flag=True, help="Let a 4-D file's volumes, or all inputs, share edges."
)
@click.option(
    "--volumes",
    type=click.Choice(VOLUMES),
    help="Filter a series as a whole, or one volume at a time.  [default: joint for MR from 3 on]",
)
@click.option("--phase", type=FILE, help="The phase of IN, to denoise it as complex data.")
@click.option(
    "--phase-turn",
    type=POSITIVE,
    help="A full turn in the phase's units, such as 360.  [default: by its sidecar or its wraps]",
)
@click.option("--noise-map", type=FILE, help="Also write the noise's deviation at each voxel.")
@click.option(
    "--sidecar", is_flag=True, help="Record the run in a JSON file, as --output-dir does."
)
@options.dimensions
@options.mask
@options.series
@options.dtype
@options.max_memory
@options.device
@options.report
@options.overwrite
@methods.layer_flags
def denoise(
    sources: tuple[Path, ...], output: Path | None, output_dir: Path | None, **flags: Any
) -> None:
    """Remove the noise from scans and keep their edges.

    IN is an image file, or a DICOM folder or zip. With no flags the command estimates the noise,
    reads the spacing and prints what it chose. The flags from --kappa on are those of --method.
    """
    asked, settings, files = (
        methods.filter_choice(flags),
        grouped(Settings, flags),
        grouped(Files, flags),
    )
    study = grouped(Study, flags)
    if output_dir is None and study != Study():
        raise ValueError("--desc and --participant-label are for a BIDS study: give --output-dir.")
    if output is not None and output_dir is None and len(sources) == 1:
        from torchdiff.workflows.denoise_files import denoise_file

        denoise_file(sources[0], output, asked, settings, files, Terminal())
    elif output is None and output_dir is not None:
        from torchdiff.workflows.cohort.run import denoise_cohort

        if denoise_cohort(sources, output_dir, asked, settings, files, study, Terminal()):
            raise click.exceptions.Exit(1)
    else:
        raise ValueError(
            "say where to write: -o FILE for one input, or --output-dir for any number."
        )
