"""The `torchdiff demo` command."""

import itertools
import os
import sys
import webbrowser
from collections.abc import Iterator
from pathlib import Path

import click

from torchdiff.cli import options
from torchdiff.cli.options import FILE
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import Files, FilterChoice, Settings


@click.command()
@click.option("--output-dir", type=FILE, help="Where to write.  [default: a new torchdiff-demo]")
@click.option("--no-browser", is_flag=True, help="Do not open the viewer.")
@options.overwrite
def demo(output_dir: Path | None, no_browser: bool, overwrite: bool) -> None:
    """Denoise a bundled MR slice, and open the result in the viewer."""
    from torchdiff import io
    from torchdiff.io.atomic import staged
    from torchdiff.io.guard import Inputs
    from torchdiff.workflows.denoise.files import denoise_file
    from torchdiff.workflows.install.demo import noisy_head
    from torchdiff.workflows.pipeline.write import write_report

    folder = output_dir or next(name for name in _folders() if overwrite or not name.exists())
    folder.mkdir(parents=True, exist_ok=True)
    targets = [folder / n for n in ("head.nii.gz", "clean.nii.gz", "report.html", "report.png")]
    for target in targets:
        Inputs([]).check_free(target, overwrite)
    (source, output, page, picture), (scan, sigma) = targets, noisy_head()
    io.write(scan, source, overwrite=overwrite)
    click.echo(f"A real head slice, with Rician noise of sigma {sigma:.4g} added to its own.")
    click.echo(f"$ torchdiff denoise {source} -o {output} --rician --report {page}")
    files, terminal = Files(report=page, overwrite=overwrite), Terminal()
    done = denoise_file(source, output, FilterChoice(), Settings(rician=True), files, terminal)
    with staged(picture, overwrite=overwrite) as draft:
        write_report(done, picture, draft)
    click.echo(f"{picture} shows the result as one picture. To look through it, open {page}")
    if not no_browser and sys.stdout.isatty() and _has_screen():
        webbrowser.open(page.absolute().as_uri())


def _has_screen() -> bool:
    """Whether there is a display. Without one, a text browser would take over the terminal."""
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())


def _folders() -> Iterator[Path]:
    yield Path("torchdiff-demo")
    for number in itertools.count(2):
        yield Path(f"torchdiff-demo-{number}")
