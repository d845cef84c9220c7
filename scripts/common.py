"""What the scripts share: the data folder, the quality case, timing and tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise

PEAK = 175.0
"""Colin27's brightest value inside the quality crop; noise levels are shares of it."""
CROP = (..., slice(50, 130), slice(70, 150), slice(60, 124))
FITTING = (..., slice(None), slice(0, 68), slice(None))
"""The back of the head, which the quality crop does not touch."""


def parser(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        result.add_argument("--data", type=Path, required=True, help="see docs/data.md")
    return result


def volume(path: Path) -> Tensor:
    if not path.exists():
        raise SystemExit(f"{path} is missing: docs/data.md says where to get it.")
    data = np.ascontiguousarray(nib.load(path).get_fdata(dtype=np.float32))
    return torch.from_numpy(data)[None, None]


def colin27(data: Path) -> Tensor:
    debian = data / "ch2.nii.gz"
    return volume(debian if debian.exists() else data / "t1_colin27_clean.nii.gz")


def quality_case(data: Path, percent: float) -> tuple[Tensor, Tensor, float]:
    """The clean crop, the crop with Rician noise, and that noise's sigma."""
    clean, sigma = colin27(data)[CROP].contiguous(), PEAK * percent / 100
    return clean, add_noise(clean, sigma, kind="rician", seed=0), sigma


def psnr(result: Tensor, truth: Tensor, peak: float = PEAK) -> float:
    return float(10 * torch.log10(peak**2 / (result.detach() - truth).square().mean()))


def unbiased(layer: Callable[..., Tensor], noisy: Tensor) -> Tensor:
    """What `torchdiff denoise --rician` computes."""
    sigma = td.estimate_noise(noisy)
    return td.remove_rician_bias(layer(noisy, sigma=sigma), sigma)


def medians(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds per job. The jobs take turns, so that drift hits them all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            # Quick jobs are repeated, and the first, cold run of any job is left out.
            spent, runs = 0.0, []
            while spent < 0.25 or (len(runs) < 2 and not times[name] and spent < 2):
                start = time.perf_counter()
                job()
                runs.append(time.perf_counter() - start)
                spent += runs[-1]
            times[name].append(statistics.median(runs[1:] or runs))
    return {name: statistics.median(runs) for name, runs in times.items()}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
