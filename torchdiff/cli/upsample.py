"""The `torchdiff upsample` command."""

import itertools
import re
from pathlib import Path
from typing import Any

import click
import cloup
from cloup import option, option_group

from torchdiff.cli import options
from torchdiff.cli.options import grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import SLICE_PROFILES, Files, Study, Upsampling


class _Command(cloup.Command):
    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        """Click has no option with one to three values, so join them into one."""
        for flag in {"--factor", "--voxel-size"} & set(args):
            at = args.index(flag) + 1
            numbers = list(itertools.takewhile(re.compile(r"-?[\d.,]+$").match, args[at:]))
            if numbers:
                args = [*args[:at], ",".join(numbers), *args[at + len(numbers) :]]
        return super().parse_args(context, args)


@cloup.command(cls=_Command)
@cloup.argument("sources", metavar="IN...", nargs=-1, required=True, type=options.FILE)
@option_group(
    "What to write",
    options.output(required=False),
    options.output_dir,
    option(
        "--labels",
        type=options.FILE,
        help="Also upsample this label map, without mixing its labels.",
    ),
    option(
        "--labels-output",
        type=options.FILE,
        help="Where to write that label map.  [default: the output's name with _labels]",
    ),
    options.report,
    options.sidecar,
    options.dtype,
    options.overwrite,
)
@option_group(
    "How far (give one)",
    option(
        "--voxel-size",
        type=options.SCHEDULE,
        metavar="MM [MM MM]",
        help="The target voxel size, at any ratio to the input's. An axis that is already finer "
        "stays as it is.",
    ),
    option(
        "--cubes", type=options.POSITIVE, metavar="MM", help="Exactly cubic voxels of this side."
    ),
    option("--like", type=options.FILE, metavar="IMAGE", help="Exactly the grid of this image."),
    option(
        "--isotropic",
        is_flag=True,
        help="Use the whole factors that give the most nearly cubic voxels.",
    ),
    option(
        "--factor", metavar="N [N N]", help="A whole number, or one for each axis, as in 1 1 3."
    ),
)
@option_group(
    "How",
    option(
        "--thickness",
        type=options.POSITIVE,
        metavar="MM",
        help="The slice thickness.  [default: from DICOM or the sidecar, or else the slice "
        "spacing]",
    ),
    option(
        "--slice-profile",
        type=click.Choice(SLICE_PROFILES),
        help="The slice sensitivity profile.  [default: box]",
    ),
    option("--denoise", is_flag=True, help="First remove the noise, as torchdiff denoise does."),
    option("--tune", is_flag=True, help="First try to fine-tune the network on this scan."),
    options.minutes,
    option("--layer", type=options.FILE, help="Use the weights in this layer file."),
)
@option_group(
    "DICOM folders and BIDS studies", options.series, options.desc, options.participant_label
)
@option_group("Resources", options.max_memory, options.device)
@option_group(
    "Salvado's method, in place of the trained one",
    option(
        "--start",
        type=click.Choice(["smooth", "nearest"]),
        help="The initial interpolation: smooth is more accurate on anatomy, and nearest is the "
        "paper's.",
    ),
    option(
        "--tolerance",
        type=float,
        help="Stop when the flow has fallen to this fraction of its peak. 0.001 gives the paper's "
        "hard edges. It implies --start nearest.",
    ),
    option("--iterations", type=int, help="Take this many full steps instead."),
)
def upsample(
    sources: tuple[Path, ...], output: Path, output_dir: Path, factor: str | None, **flags: Any
) -> None:
    """Make thin slices from thick ones.

    Examples:

        \b
        torchdiff upsample flair.nii.gz -o thin.nii.gz --voxel-size 1
        torchdiff upsample t2.nii.gz -o on-t1.nii.gz --like t1.nii.gz --labels lesions.nii.gz
        torchdiff upsample study/ --output-dir derivatives/thin --isotropic --denoise

    Without --cubes or --like the output covers the input's field of view. Its values stay within
    the input's range. Tilted or unevenly spaced CT comes out on an orthogonal, even grid.
    """
    parts = [] if factor is None else factor.split(",")
    if not all(part.isdecimal() and int(part) for part in parts):
        raise ValueError(
            f"--factor {' '.join(parts)} is not valid: use whole numbers of 1 or more, or give "
            "--voxel-size for any ratio."
        )
    asked = grouped(Upsampling, {**flags, "factor": [int(part) for part in parts] or None})
    files, study = grouped(Files, flags), grouped(Study, flags)
    is_cohort = options.is_cohort(sources, output, output_dir, study)
    if (files.labels and is_cohort) or (files.labels_output and not files.labels):
        raise ValueError("a label map goes with one scan: give --labels and -o.")
    if not is_cohort:
        from torchdiff.workflows.upsample.job import upsample_file

        upsample_file(sources[0], output, asked, files, Terminal())
        return
    from torchdiff.workflows.cohort.run import run_cohort
    from torchdiff.workflows.cohort.tasks import Upsampler

    if run_cohort(sources, output_dir, Upsampler(asked), files, study, Terminal()):
        raise click.exceptions.Exit(1)
