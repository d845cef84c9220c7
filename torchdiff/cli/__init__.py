"""The `torchdiff` command. Modules here import torch only once a command runs. Private."""

import gc
import sys
from typing import Any

import click

from torchdiff._version import __version__
from torchdiff.cli import process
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
    process.prepare()
    try:
        commands(prog_name="torchdiff")
    finally:
        if "triton" not in sys.modules:  # it would list its frozen objects as leaks
            gc.freeze()  # so the collector does not walk torch's objects at exit


def script() -> None:
    """Run `main` in a process that does nothing else, so it may start and exit faster."""
    try:
        main()
    except SystemExit as end:
        if not end.code and "lightning" not in sys.modules:  # it has workers and loggers to close
            process.exit_now()
        raise
