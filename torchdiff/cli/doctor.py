"""The `torchdiff doctor` command."""

import click

from torchdiff.cli import options
from torchdiff.cli.terminal import Terminal


@click.command()
@options.device
def doctor(device: str) -> None:
    """Check every layer on a device, and print a summary for a bug report."""
    from torchdiff.workflows.install.doctor import examine

    if not examine(device, Terminal()):
        raise click.exceptions.Exit(1)
