"""torchdiff fit."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import methods, options
from torchdiff.cli.guard import Inputs
from torchdiff.cli.options import FILE, POSITIVE
from torchdiff.cli.terminal import say

COUNT = click.IntRange(1)


@click.command()
@click.argument("scans", nargs=-1, required=True, type=FILE)
@options.output()
@click.option(
    "--clean",
    type=FILE,
    multiple=True,
    help="References: a folder with the same names, or once per scan.",
)
@click.option(
    "--second", type=FILE, multiple=True, help="Each scan's other half, given like --clean."
)
@click.option(
    "--preset", type=click.Choice(methods.PRESETS), help="Start from this.  [default: mri-fast]"
)
@click.option(
    "--method", type=click.Choice(list(methods.METHODS)), help="Start from a paper's filter."
)
@click.option("--layer", type=FILE, help="Start from a layer file.")
@click.option("--learn", help="The values to fit, such as kappa,presmooth.  [default: all]")
@click.option(
    "--sigma",
    type=POSITIVE,
    help="The noise, when fitting without references.  [default: estimated]",
)
@click.option("--steps", type=COUNT, default=100, show_default=True, help="Optimiser steps.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Chooses the patches and the split."
)
@click.option(
    "--checkpoints", type=FILE, help="A folder for logs and checkpoints; a run resumes from it."
)
@click.option("--accelerator", default="cpu", show_default=True, help="Lightning's, such as gpu.")
@click.option("--devices", type=COUNT, default=1, help="Processes on this machine.")
@click.option("--nodes", type=COUNT, default=1, help="Machines, under torchrun or SLURM.")
@options.dimensions
@options.overwrite
@methods.layer_flags
def fit(
    scans: tuple[Path, ...], output: Path, clean: tuple[Path, ...], second: tuple[Path, ...],
    preset: str | None, method: str | None, layer: Path | None, learn: str | None,
    sigma: float | None, steps: int, seed: int, checkpoints: Path | None, accelerator: str,
    devices: int, nodes: int, dimensions: int | None, overwrite: bool, **flags: Any,
) -> None:  # fmt: skip
    """Fit a filter to scans, for denoise --layer.

    SCANS are files or folders. Alone they are enough, if their noise is white. With --clean the
    fit is supervised. With --second each half predicts the other, and with both a pair filter is
    fitted, for denoise-pair --layer.
    """
    import torchdiff as td
    from torchdiff import training
    from torchdiff.cli.trainer import (
        began_with_version_1,
        learnable,
        patch_noise,
        report_values,
        train,
    )
    from torchdiff.io.folders import find_scans
    from torchdiff.schemes.per_dimension import PerDimension

    found = [scan for path in (*scans, *clean, *second) for scan in find_scans(path)]
    Inputs([*found, layer]).check_free(output, overwrite)
    if sigma is not None and (clean or second):
        raise ValueError("--sigma has no effect beside --clean or --second: leave it out.")

    def partners(paths: tuple[Path, ...]) -> Any:
        return paths[0] if len(paths) == 1 else paths or None

    if clean and second:
        if preset or method or any(value is not None for value in flags.values()):
            raise ValueError(
                "--clean with --second fits a pair filter: only --layer can set its start."
            )
        start = td.CorrelationDiffusion() if layer is None else td.load(layer)
    else:
        start = methods.choose(preset, method, layer, flags)[0] or td.pretrained("mri-fast")
        from_preset = layer is None and isinstance(start, PerDimension)
        if from_preset and began_with_version_1(checkpoints):
            start = td.pretrained(preset or "mri-fast", version=1)
    data = training.PatchData(
        scans, targets=partners(clean), second=partners(second), dimensions=dimensions, seed=seed,
        noise=patch_noise(start),
        batches=min(steps, 10) * devices * nodes,
    )  # fmt: skip
    chosen = learnable(start, data, None if learn is None else learn.split(","))
    module: Any
    if clean or second:
        module = (training.Supervised if clean else training.Noise2Noise)(chosen)
    else:
        module = training.SURE(chosen, sigma=sigma)
    trainer = train(
        module, data, steps, checkpoints, accelerator=accelerator, devices=devices, num_nodes=nodes
    )
    if trainer.is_global_zero:
        say(
            "Fitted",
            f"{type(chosen).__name__} by {type(module).__name__}, {trainer.global_step} steps",
        )
        report_values(chosen)
        if "val_loss" in trainer.callback_metrics:
            loss, held = trainer.callback_metrics["val_loss"], len(data.validation_subjects)
            say("Loss", f"{loss:.3g} noise variances on {held} held-out subject{'s' * (held > 1)}")
        td.save(chosen.cpu(), output, overwrite=overwrite)
        say("Wrote", output)
