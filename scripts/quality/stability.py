"""How far small changes of a real scan move the default's gain."""

from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from common import table
from quality.repeats import NOISY, read, scored
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.workflows.survey.score import Repeats

BORDER = 8


def _results(repeats: Repeats) -> dict[str, Callable[[], Tensor]]:
    """By change, the result on the grid of the unchanged scan."""
    shape = repeats.scan.image.shape
    x, tissue = (each.reshape(*shape[2:4], -1) for each in (repeats.scan.image, repeats.scored))
    steps = (*repeats.scan.spacing, 1.0)[:3]

    def denoised(image: Tensor, spacing: tuple[float, ...] = steps) -> Tensor:
        return torch.from_numpy(td.denoise(image.contiguous().numpy(), spacing=spacing))

    def with_spike(factor: float) -> Tensor:
        changed, place = x.clone(), tuple(tissue.nonzero()[len(tissue.nonzero()) // 2])
        changed[place] = factor * x.max()
        result = denoised(changed)
        result[place] = x[place]
        return result

    def cropped() -> Tensor:
        places = tissue.nonzero()
        box = tuple(map(slice, places.amin(0).tolist(), (places.amax(0) + 1).tolist()))
        result = x.clone()
        result[box] = denoised(x[box])
        return result

    inner = (slice(BORDER, -BORDER),) * 2
    body = torch.from_numpy(ndimage.binary_dilation(tissue.numpy(), iterations=2))
    return {
        "Unchanged": lambda: denoised(x),
        "Bright voxel": lambda: with_spike(50),
        "Dark voxel": lambda: with_spike(-50),
        "Border": lambda: denoised(F.pad(x, [0, 0, *[BORDER] * 4]))[inner],
        "Crop": cropped,
        "Zeroed background": lambda: denoised(x * body),
        "Offset": lambda: denoised(x + x.max()) - x.max(),
        "Flip": lambda: denoised(x.flip(0)).flip(0),
        "Swap": lambda: denoised(x.transpose(0, 1), (steps[1], steps[0], steps[2])).transpose(0, 1),
    }


def stability(data: Path) -> None:
    rows = []
    for name in NOISY:
        repeats = read(data, name)
        results = _results(repeats)
        first, *others = (
            scored(repeats, result().reshape(repeats.second.shape)) for result in results.values()
        )
        rows.append((Path(name).name, first, *[f"{gain - first:+.2f}" for gain in others]))
    table("The gain in dB, and its change", ["Scan", *results], rows)
