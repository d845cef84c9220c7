"""torchdiff demo."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import click

from torchdiff.cli import options
from torchdiff.cli.options import FILE
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import Files, FilterChoice, Settings


@click.command()
@click.option("--output-dir", type=FILE, help="Where to write.  [default: a new torchdiff-demo]")
@options.overwrite
def demo(output_dir: Path | None, overwrite: bool) -> None:
    """Denoise a bundled MR slice, and draw the result."""
    from torchdiff import io
    from torchdiff.workflows.denoise.files import denoise_file
    from torchdiff.workflows.guard import Inputs
    from torchdiff.workflows.install.demo import noisy_head

    folder = output_dir or next(name for name in _folders() if overwrite or not name.exists())
    folder.mkdir(parents=True, exist_ok=True)
    source, output, report = (folder / n for n in ("head.nii.gz", "clean.nii.gz", "report.png"))
    for target in (output, report, source):
        Inputs([]).check_free(target, overwrite)
    scan, sigma = noisy_head()
    io.write(scan, source, overwrite=overwrite)
    click.echo(f"A real head slice, with Rician noise of sigma {sigma:.4g} added to its own.")
    click.echo(f"$ torchdiff denoise {source} -o {output} --rician --report {report}")
    files = Files(report=report, overwrite=overwrite)
    denoise_file(source, output, FilterChoice(), Settings(rician=True), files, Terminal())
    click.echo(f"Open {report} to see the result.")


def _folders() -> Iterator[Path]:
    yield Path("torchdiff-demo")
    for number in itertools.count(2):
        yield Path(f"torchdiff-demo-{number}")
