"""The `torchdiff denoise` command."""

from pathlib import Path
from typing import Any

import click
import cloup
from cloup import option, option_group

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.process import load_nibabel
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import Files, Settings, Study


@cloup.command()
@cloup.argument("sources", metavar="IN...", nargs=-1, required=True, type=FILE)
@option_group(
    "What to write",
    options.output(required=False),
    options.output_dir,
    options.report,
    option("--noise-map", type=FILE, help="Also write a map of the noise's standard deviation."),
    options.sidecar,
    options.dtype,
    options.overwrite,
)
@option_group(
    "How to filter",
    option(
        "--preset",
        type=options.PRESET,
        help="The trained filter to use. A name such as mri@3 pins its version.  "
        "[default: chosen by the scan]",
    ),
    option("--layer", type=FILE, help="Use the filter in this file, as torchdiff fit writes it."),
    options.strength,
    options.keep_noise,
    options.mask,
    options.dimensions,
    option("--rician", is_flag=True, help="Also remove the Rician bias of a magnitude MR image."),
    option(
        "--coils",
        type=click.IntRange(1),
        metavar="N",
        help="For --rician: the number of coils combined by sum of squares.  [default: 1]",
    ),
    option("--tune", is_flag=True, help="First try to fine-tune the filter on this scan."),
    options.minutes,
)
@option_group(
    "If you know the noise",
    option(
        "--sigma",
        type=options.LEVEL,
        help="Its standard deviation, as a number or an image.  [default: estimated]",
    ),
    option(
        "--noise",
        type=click.Choice(["white", "correlated", "local"]),
        help="The kind of noise to estimate; local is a map.  [default: local for the presets, "
        "and white for --method]",
    ),
)
@option_group(
    "Scans with several volumes",
    options.volumes,
    option(
        "--coupled",
        is_flag=True,
        help="Use one edge map for all the volumes, or for all the inputs.",
    ),
    option("--phase", type=FILE, help="The phase image of IN, to denoise both as complex data."),
    option(
        "--phase-turn",
        type=POSITIVE,
        help="The value in the phase image that stands for 2 pi, such as 360.  [default: inferred "
        "from the image]",
    ),
)
@option_group(
    "DICOM folders and BIDS studies",
    options.series,
    options.desc,
    options.participant_label,
)
@option_group("Resources", options.max_memory, options.device)
@methods.method_flags
def denoise(sources: tuple[Path, ...], output: Path, output_dir: Path, **flags: Any) -> None:
    """Remove the noise from scans and keep their edges.

    Examples:

        \b
        torchdiff denoise t1.nii.gz -o clean.nii.gz
        torchdiff denoise dicom/ -o clean.nii.gz --report look.html
        torchdiff denoise study/ --output-dir derivatives/clean

    IN is an image file, or a DICOM folder or zip. No option is needed but the output: the command
    estimates the noise, chooses a filter, and prints what it chose.
    """
    asked, study = methods.filter_choice(flags), grouped(Study, flags)
    settings, files = grouped(Settings, flags), grouped(Files, flags)
    load_nibabel()
    if not options.is_cohort(sources, output, output_dir, study):
        from torchdiff.workflows.denoise.files import denoise_file

        denoise_file(sources[0], output, asked, settings, files, Terminal())
        return
    from torchdiff.workflows.cohort.run import run_cohort
    from torchdiff.workflows.cohort.tasks import Denoising

    if run_cohort(sources, output_dir, Denoising(asked, settings), files, study, Terminal()):
        raise click.exceptions.Exit(1)
