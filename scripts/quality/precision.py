"""What the presets' 16-bit products cost, beside the same presets in float32."""

from collections.abc import Iterator
from pathlib import Path

import sizes
from common import psnr, quality_case, table
from quality.ct import WAYS, scanned
from quality.repeats import SCANS, read, scored
from torch import Tensor

import torchdiff as td


def _both(name: str, x: Tensor, spacing: tuple[float, ...] | None) -> tuple[Tensor, Tensor, float]:
    """The results in 16 bits and in float32, and their RMS difference in estimated sigmas."""
    layer = td.pretrained(name)
    rounded = layer(x, spacing=spacing)
    layer.precision = None
    exact, sigma = layer(x, spacing=spacing), td.profile_noise(x, spacing=spacing).sigma
    return rounded, exact, ((rounded - exact).square().mean().sqrt() / sigma).item()


def _cases(data: Path) -> Iterator[tuple[str, str, float, float]]:
    """The preset, the scan, the change of the score in dB, and the difference in sigmas."""
    for name in SCANS:
        repeats = read(data, name)
        *results, apart = _both("mri", repeats.scan.image, repeats.scan.spacing)
        rounded, exact = (scored(repeats, result) for result in results)
        yield "mri", Path(name).name, rounded - exact, apart
    for percent in sizes.cases([1, 5, 9]):
        clean, noisy, _ = quality_case(data, percent)
        for preset in sizes.cases(["mri", "pet"]):
            *results, apart = _both(preset, noisy, None)
            rounded, exact = (psnr(result, clean) for result in results)
            yield preset, f"Colin27 with {percent}% noise", rounded - exact, apart
    x, truth = scanned(data, "ct_abdomen_3mm_HU", "hann")
    for way, spacing in WAYS.items():
        *results, apart = _both("ct", x, spacing)
        rounded, exact = (psnr(result[truth > -500], truth[truth > -500]) for result in results)
        yield "ct", f"Low-dose abdomen, {way}", rounded - exact, apart


def precision(data: Path) -> None:
    table(
        "16-bit products beside float32",
        ["Preset", "Scan", "Change of the score, dB", "RMS difference over sigma"],
        ((*names, f"{change:+.4f}", f"{apart:.2%}") for *names, change, apart in _cases(data)),
    )
