"""The `torchdiff compile` command."""

import click

from torchdiff.cli.terminal import Terminal


@click.command("compile")
def compile_kernels() -> None:
    """Compile the CPU kernels now and cache them, as for a container image."""
    from torchdiff.workflows.install.warm_up import fill_cache

    fill_cache(Terminal())
