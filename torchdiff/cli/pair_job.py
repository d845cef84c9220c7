"""The denoising of a pair of scans."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.cli import options
from torchdiff.cli.denoiser import Settings
from torchdiff.cli.outputs import deliver, kept_positive
from torchdiff.cli.slabs import Slabs, fits, look, pass_through, planes_that_fit
from torchdiff.cli.terminal import say, warn
from torchdiff.core.image import working_spacing
from torchdiff.io.files import check_writable
from torchdiff.io.scan import check_counterparts
from torchdiff.schemes.calibration import NoiseProbe

Builder = Callable[[float | None], Any]
"""Makes the layer, with a given tau or power, or else with the flags' own."""


def _calibrated(
    build: Builder, reduction: float | None, a: Tensor, b: Tensor, spacing: Any, mask: Tensor | None
) -> Any:
    if not (a - b).nan_to_num(0).any():
        warn("the two images are identical, so no noise can be told apart and nothing changes.")
        reduction = None
    probe = NoiseProbe(a, b, spacing, mask)
    layer = build(None if reduction is None else probe.setting(build, reduction))
    say("Filter", layer)
    if probe.usable:
        say("Noise", f"about {probe.reduction(layer):.0f}% removed in flat regions")
    return layer


@torch.no_grad()
def denoise_pair_files(
    paths: tuple[Path, Path], output: Path, report: Path | None, build: Builder,
    reduction: float | None, series: tuple[str, ...], settings: Settings,
) -> None:  # fmt: skip
    device, footprint = options.pick_device(settings.device), build(None)._footprint()

    def apply(layer: Any, images: list[Tensor], mask: Tensor | None) -> Tensor:
        inside = None if mask is None else mask.to(device)
        return layer.to(device)(*[x.to(device) for x in images], spacing=spacing, mask=inside).cpu()

    limit = settings.max_memory
    if limit and (scan := look(paths[0])) and not fits(scan, footprint, limit, 2):
        if report is not None:
            raise ValueError("--report needs the whole scan: raise --max-memory, or leave it out.")
        spacing = working_spacing(scan.spacing, scan.image.shape[2:], settings.dimensions)
        with contextlib.ExitStack() as stack:
            slabs, middle = Slabs(paths, settings.mask, stack), scan.image.shape[-1] // 2
            options.introduce(scan, paths[0])
            sample = slabs.reopened()
            (a, b), mask = sample.read(0, max(middle - 4, 0), min(middle + 4, slabs.depth))
            layer = _calibrated(build, reduction, a, b, spacing, mask)
            footprint = layer._footprint()
            planes = planes_that_fit(scan, footprint, limit, 2) or slabs.depth
            pass_through(
                slabs, output, planes, footprint, settings,
                lambda volume, start, images, mask: apply(layer, images, mask), {},
            )  # fmt: skip
        return

    scan, other = (
        io.read(p, series=s) for p, s in zip(paths, (series * 2 or (None, None)), strict=False)
    )
    check_writable(output, scan)
    check_counterparts(scan, other, *paths)
    if limit and not fits(scan, footprint, limit, 2):
        raise ValueError(
            f"{paths[0]} does not fit in --max-memory, and only NIfTI is read in slabs: convert it."
        )
    a, b = scan.image, other.image
    if a.shape[1] != b.shape[1]:
        raise ValueError(f"{paths[0]} and {paths[1]} differ in channels: give two that match.")
    b, mask = b.reshape(a.shape), options.read_mask(settings.mask, [scan, other], paths[0])
    spacing = working_spacing(scan.spacing, a.shape[2:], settings.dimensions)
    options.introduce(scan, paths[0])
    options.introduce(other, paths[1])
    layer = _calibrated(build, reduction, a, b, spacing, mask)
    result = torch.cat(
        [
            kept_positive(apply(layer, [x, y], mask), x, y)
            for x, y in zip(a.split(1), b.split(1), strict=True)
        ]
    )
    figure = None
    if report is not None:
        from torchdiff.cli.report import pair_report

        title = f"The mean of {paths[0].name} and {paths[1].name}"
        figure = pair_report(scan, b, result, title, spacing, mask)
    deliver({output: scan.with_image(result)}, settings.dtype, settings.overwrite, report, figure)
