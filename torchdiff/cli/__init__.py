"""The `torchdiff` command. Modules here import torch only once a command runs. Private."""

import gc
import io
import os
import signal
import sys
from typing import Any

import click

from torchdiff._version import __version__
from torchdiff.cli.compile import compile_kernels
from torchdiff.cli.demo import demo
from torchdiff.cli.denoise import denoise
from torchdiff.cli.doctor import doctor
from torchdiff.cli.fit import fit
from torchdiff.cli.info import info
from torchdiff.cli.noise import noise
from torchdiff.cli.pair import denoise_pair, denoise_repeats
from torchdiff.cli.score import score
from torchdiff.cli.terminal import FAILURES, explain, is_out_of_memory
from torchdiff.cli.upsample import upsample


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise
        except Exception as error:
            if not (isinstance(error, FAILURES) or is_out_of_memory(error)):
                raise
            raise click.ClickException(explain(error)) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="torchdiff")
def commands() -> None:
    """Edge-preserving diffusion filters for MRI and CT."""


for _command in (denoise, denoise_repeats, denoise_pair, upsample, fit, noise, score, info, demo):
    commands.add_command(_command)
commands.add_command(compile_kernels)
commands.add_command(doctor)


def main() -> None:
    # Leaving by an exception, as Ctrl-C does, removes the draft of the file being written.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Redirected output on Windows is in a code page, which lacks most letters of the world.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Huge pages spare torch most of the page faults of each new volume.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Importing torch makes a million objects that live to the end: the collector need not walk
    # them again and again, nor once more at exit.
    gc.set_threshold(200_000)
    try:
        commands(prog_name="torchdiff")
    finally:
        if "triton" not in sys.modules:  # it would list its frozen objects as leaks
            gc.freeze()
