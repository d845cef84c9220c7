"""The denoising of one scan."""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import torchdiff as td
from torchdiff import io
from torchdiff.cli import methods, options
from torchdiff.cli.terminal import say, warn
from torchdiff.core.image import working_spacing

TUNING_STEPS = 80


class Settings(NamedTuple):
    strength: float = 1.0
    sigma: float | None = None
    rician: bool = False
    tune: bool = False
    dimensions: int | None = None
    mask: Path | None = None
    device: str = "cpu"
    overwrite: bool = False


@torch.no_grad()
def denoise_file(
    source: Path, output: Path, report: Path | None, choice: tuple[Any, str], settings: Settings
) -> None:
    start = time.perf_counter()
    device = options.pick_device(settings.device)
    scan = io.read(source)
    mask = options.read_mask(settings.mask, scan, source)
    spacing = working_spacing(scan.spacing, scan.image.shape[2:], settings.dimensions)
    layer, origin = choice
    layer = layer._choose(scan.image, spacing)
    if settings.tune:
        layer, origin = _tuned(layer, scan, mask, settings), f"{origin}, tuned to this scan"
    layer = (layer if settings.strength == 1 else layer._scaled(settings.strength)).to(device)
    if settings.sigma is not None and not (
        settings.rician or settings.tune or layer._follows_noise
    ):
        raise ValueError("--sigma has no effect on this filter: leave it out, or use --strength.")
    if settings.rician and (scan.image < 0).sum() > 0.2 * (scan.image != 0).sum():
        raise ValueError(
            f"{source} is largely negative, so no magnitude image: leave out --rician."
        )

    options.introduce(scan, source)
    sigma = torch.cat([_noise(volume, mask, settings) for volume in scan.image.split(1)])
    low, high = sigma.aminmax()
    level = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
    say("Noise", f"sigma {level} ({'given' if settings.sigma else 'estimated'})")
    if high == 0 and layer._follows_noise:
        warn("no noise was found, so nothing will change. Set a level with --sigma.")
    count = sum(n > 1 and h < math.inf for n, h in zip(scan.image.shape[2:], spacing, strict=True))
    way = (
        "in 2-D, slice by slice (--dimensions 3 overrides)"
        if math.inf in spacing
        else f"in {count}-D"
    )
    say("Filter", f"{origin}, {way}" + ", Rician bias removed" * settings.rician)
    say("", layer)

    result, solution = torch.empty_like(scan.image), None
    inside = None if mask is None else mask.to(device)
    for index in tqdm(
        range(len(result)), unit="volume", disable=len(result) == 1 or None, leave=False
    ):
        x, noise = scan.image[index, None].to(device), sigma[index, None].to(device)
        call: dict[str, Any] = {"spacing": spacing, "mask": inside}
        call |= {"sigma": noise} if layer._follows_noise else {}
        if index == 0 and methods.stops_itself(layer):
            solution = layer.solve(x, **call)
            y = solution.image
            show_history(solution, "the first volume" if len(result) > 1 else "")
        else:
            y = layer(x, **call)
        if settings.rician:
            y = (
                td.remove_rician_bias(y, noise)
                if inside is None
                else td.remove_rician_bias(y, noise).where(inside, x)
            )
        result[index] = y[0]

    figure = None
    if report is not None:
        from torchdiff.cli.report import before_and_after, findings

        figure = before_and_after(
            scan, result, f"{source.name}: {origin}", sigma[0, 0], mask, *findings(scan, solution)
        )
    deliver(scan.with_image(result), output, figure, report, settings.overwrite)
    say("Time", f"{time.perf_counter() - start:.1f} s")


def _tuned(layer: Any, scan: io.Scan, mask: Tensor | None, settings: Settings) -> Any:
    from torchdiff import training
    from torchdiff.cli.trainer import ALONE, train

    data = training.PatchData(scan, mask=mask, dimensions=settings.dimensions)
    with torch.enable_grad():
        module = training.SURE(layer._learning(None), sigma=settings.sigma)
        train(module, data, TUNING_STEPS, None, accelerator="cpu", devices=1, plugins=[ALONE])
    return module.layer


def show_history(solution: td.Solution, of: str) -> None:
    history = {name: values.flatten(1)[:, 0].tolist() for name, values in solution.history.items()}
    say("Steps", f"{'':>3}{'K':>11}{'relative SNR':>15}  {of}".rstrip())
    for step, (k, snr) in enumerate(
        zip(history["threshold"], history["relative_snr"], strict=True), 1
    ):
        say("", f"{step:>3}{k:>11.4g}{snr:>12.2f} dB")
    say("", f"T_SNR {history['total_snr'][-1]:.2f} dB (lower means more change)")


def _noise(volume: Tensor, mask: Tensor | None, settings: Settings) -> Tensor:
    if settings.sigma is not None:
        return volume.new_full(volume.shape[:2], settings.sigma)
    return td.estimate_noise(volume, mask=mask)


def deliver(scan: io.Scan, output: Path, figure: Any, report: Path | None, overwrite: bool) -> None:
    """Write the scan and its report: both, or neither."""
    if report is None:
        io.write(scan, output, overwrite=overwrite)
    else:
        from torchdiff.core.atomic import staged

        with staged(report, overwrite=overwrite) as draft:
            figure.savefig(draft, format="png")
            io.write(scan, output, overwrite=overwrite)
    for path in filter(None, (output, report)):
        say("Wrote", path)
