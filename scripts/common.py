"""What the scripts share: the data folder, the quality case, timing and tables."""

import argparse
import functools
import gc
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import nibabel as nib
import numpy as np
import torch
from benchmarks import worker
from sizes import TINY, box, count, length
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise

PEAK = 175.0
"""Colin27's brightest value inside the quality crop; noise levels are fractions of it."""
CROP = box((50, 130), (70, 150), (60, 124))
FITTING = (..., slice(None), slice(0, length(68)), slice(None))
"""The back of the head, which the quality crop does not touch."""
Name = TypeVar("Name")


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


def unbiased(layer: torch.nn.Module, noisy: Tensor) -> Tensor:
    """What `torchdiff denoise --rician` computes."""
    sigma = td.estimate_noise(noisy) if layer.traits.noise == "white" else td.profile_noise(noisy)
    return td.remove_rician_bias(layer(noisy, sigma=sigma), sigma)


def medians(jobs: Mapping[Name, Callable[[], object]], rounds: int) -> dict[Name, float]:
    """Median seconds per job. The jobs take turns, so that drift hits them all alike.

    A quick job is repeated within a round, without counting its first, cold run.
    """
    times: dict[Name, list[float]] = {name: [] for name in jobs}
    for _ in range(count(rounds)):
        for name, job in jobs.items():
            spent, runs = 0.0, []
            while spent < (1e-9 if TINY else 0.25):
                start = time.perf_counter()
                job()
                runs.append(time.perf_counter() - start)
                spent += runs[-1]
            times[name].append(statistics.median(runs[1:] or runs))
    return {name: statistics.median_low(runs) for name, runs in times.items()}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def compare(title: str, jobs: Mapping[str, Callable[[], object]], rounds: int) -> None:
    """Each job's time as a multiple of the first one's."""
    times = medians(jobs, rounds)
    unit = next(iter(times.values()))
    table(title, ["", "ms", "Ratio"], [(name, 1e3 * t, t / unit) for name, t in times.items()])


def once(job: Callable[[], Any], device: str = "cpu") -> tuple[Any, float, int]:
    """A job's result, its seconds, and the most bytes that it held beyond those held before it."""
    gc.collect()
    if device == "cpu":
        before, peak = worker.reset_peak(), worker.peak
    else:
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        peak = functools.partial(torch.cuda.max_memory_allocated, device)
    start = time.perf_counter()
    result = job()
    return result, time.perf_counter() - start, peak() - before
