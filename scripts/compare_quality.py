"""PSNR, SSIM and time beside other denoisers. Run nothing else meanwhile.

Ours estimate the noise themselves, and on real repeats so do the peers. Where noise is added, each
peer is given the true sigma, or the best of a grid of settings judged against the truth, and every
result has the Rician bias removed.

BM4D's licence allows non-commercial use only, so the project does not install it: run
`scripts/run pip install bm4d` yourself if you may, or else its rows are left out. So is the column of
ANTs, without `antspyx`.
"""

import logging
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import sizes
import torch
import torch.nn.functional as F
from common import CROP, PEAK, colin27, medians, parser, psnr, quality_case, table, unbiased
from dipy.denoise.nlmeans import nlmeans
from quality.ct import ct, faint
from quality.exports import resampled
from quality.motion import real_motion, simulated_motion, stacks
from quality.pet import pet
from quality.precision import precision
from quality.repeats import real
from quality.second_scan import pairs
from quality.series import activation, diffusion, few_volumes, noise_maps, relaxation, statistics
from quality.stability import stability
from quality.tensors import noise_floor, test_retest
from quality.thin_slices import small_lesions, thin_slices
from quality.trust import pipelines, wrong_sigma
from quality.tubes import family, tubes
from quality.verdict import default_runs, discs, verdicts
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise

Job = Callable[[], Tensor]
HAVE_BM4D = find_spec("bm4d") is not None

UNSEEN = {
    "t1_studyforrest_slab": (2, 2, 2),
    "t1_ms_clinical_aniso": (2, 2, 1),
    "ms07_T2": (2, 2, 2),
    "ms07_FLAIR": (2, 2, 2),
}
"""Scans of other people, with the blocks that are averaged to lower their own noise."""


def on_array(function: Callable[[np.ndarray], np.ndarray], x: Tensor, bias: float) -> Job:
    def job() -> Tensor:
        result = torch.from_numpy(np.asarray(function(x[0, 0].numpy()), np.float32))[None, None]
        return td.remove_rician_bias(result, bias) if bias else result

    return job


def bm4d(x: Tensor, sigma: float, *, rician: bool = True) -> Job:
    from bm4d import bm4d as run

    return on_array(lambda a: run(a, sigma), x, sigma * rician)


def non_local_means(x: Tensor, sigma: float) -> Job:
    threads = torch.get_num_threads()
    return on_array(lambda a: nlmeans(a, sigma, rician=True, num_threads=threads), x, 0)


def best(jobs: Iterator[Job], truth: Tensor) -> Job:
    return max(jobs, key=lambda job: psnr(job(), truth))


def itk(x: Tensor, sigma: float, conductance: float, steps: int) -> Job:
    def run(array: np.ndarray) -> np.ndarray:
        image = sitk.GetImageFromArray(array)
        return sitk.GetArrayFromImage(
            sitk.GradientAnisotropicDiffusion(image, 0.0625, conductance, 1, steps)
        )

    return on_array(run, x, sigma)


def quality(data: Path) -> None:
    mri, fast = td.pretrained("mri"), td.pretrained("mri-fast")
    for percent in sizes.cases((3, 9)):
        clean, x, sigma = quality_case(data, percent)
        weights = (
            on_array(lambda a, w=w * sigma: denoise_tv_chambolle(a, w), x, sigma)
            for w in sizes.cases((0.3, 0.45, 0.6, 0.8))
        )
        jobs = {
            "Preset mri": lambda x=x: unbiased(mri, x),
            "Preset mri-fast": lambda x=x: unbiased(fast, x),
            "DIPY's non-local means": non_local_means(x, sigma),
            "Total variation": best(weights, clean),
            "SimpleITK": best(
                (itk(x, sigma, c, n) for c in sizes.cases((1.0, 2.0, 4.0)) for n in (3, 5, 9)),
                clean,
            ),
        }
        times, results = medians(jobs, 3), {name: job() for name, job in jobs.items()}
        if HAVE_BM4D:
            job, start = bm4d(x, sigma), time.perf_counter()
            results["BM4D"] = job()
            times["BM4D"] = time.perf_counter() - start
        rows = [
            (
                "Noisy",
                psnr(x, clean),
                f"{td.metrics.ssim(x, clean, data_range=PEAK).item():.3f}",
                "",
                "",
            )
        ]
        for name, y in results.items():
            ssim = f"{td.metrics.ssim(y, clean, data_range=PEAK).item():.3f}"
            rows.append(
                (
                    name,
                    psnr(y, clean),
                    ssim,
                    f"{times[name]:.3g}",
                    f"{times[name] / times['Preset mri']:.3g}",
                )
            )
        table(
            f"The quality case at {percent}% noise",
            ["", "PSNR, dB", "SSIM", "Seconds", "Ratio"],
            rows,
        )


def unseen(data: Path) -> None:
    rows = []
    for name, block in sizes.cases(UNSEEN.items()):
        whole = F.avg_pool3d(td.io.read(data / f"{name}.nii.gz").image, block).clamp_min(0)
        clean = whole[
            (
                ...,
                *[
                    slice(max((n - s) // 2, 0), (n + s) // 2)
                    for n, s in zip(whole.shape[2:], (64, 64, 24), strict=True)
                ],
            )
        ]
        peak = float(clean.quantile(0.999))
        for percent in sizes.cases((3, 9)):
            sigma = peak * percent / 100
            x = add_noise(clean.contiguous(), sigma, kind="rician", seed=0)
            results = [unbiased(td.pretrained(preset), x) for preset in ("mri", "mri-fast")]
            results += [non_local_means(x, sigma)(), *([bm4d(x, sigma)()] if HAVE_BM4D else [])]
            rows.append((f"{name}, {percent}%", *[psnr(y, clean, peak) for y in (x, *results)]))
    rows.append(("Mean", *np.mean([row[1:] for row in rows], 0).tolist()))
    header = ["", "Noisy", "mri", "mri-fast", "Non-local means", *["BM4D"] * HAVE_BM4D]
    table("PSNR on the middle 64x64x24 of anatomy never trained on", header, rows)


def robustness(data: Path) -> None:
    mri, clean = td.pretrained("mri"), colin27(data)[CROP].contiguous()
    faint = quality_case(data, 1)[1]
    ramp = (PEAK * torch.linspace(0.03, 0.09, clean.shape[2])[:, None, None]).expand_as(clean)
    uneven = add_noise(clean, ramp, kind="rician", seed=0)
    off = (td.estimate_noise(uneven, method="correlated", local=True) / ramp - 1)[clean > 60].abs()
    level = td.estimate_noise(uneven)
    correlated_noise = torch.from_numpy(
        ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(clean.shape[2:]), 0.7)
    ).float()
    correlated = clean + 0.05 * PEAK * correlated_noise / correlated_noise.std()
    pure = mri(add_noise(torch.full((1, 1, *sizes.grid(64, 64, 64)), 100.0), 1.0, seed=0)) - 100
    rows = [
        ("No noise", f"{psnr(mri(clean), clean):.1f} dB"),
        (
            "1% noise",
            f"from {psnr(faint, clean):.1f} to {psnr(unbiased(mri, faint), clean):.1f} dB",
        ),
        (
            "Noise rising from 3 to 9%: the map's error in tissue",
            f"{off.mean():.1%} on average; {(off < 0.15).float().mean():.0%} of voxels within 15%",
        ),
        (
            "The same: PSNR with the map, and with one sigma",
            f"{psnr(unbiased(mri, uneven), clean):.2f} and {psnr(td.remove_rician_bias(mri(uneven, sigma=level), level), clean):.2f} dB",
        ),
        (
            "5% noise blurred by 0.7 voxel: the correlated and the white estimate",
            " and ".join(
                f"{td.estimate_noise(correlated, method=m).item() / (0.05 * PEAK):.2f}"
                for m in ("correlated", "wavelet")
            )
            + " of the truth",
        ),
        (
            "The same: PSNR",
            f"from {psnr(correlated, clean):.1f} to {psnr(mri(correlated), clean):.1f} dB",
        ),
        (
            "Pure noise",
            f"{pure.std():.2f} sigma is left, and at most {pure.abs().max():.2f} in any voxel",
        ),
    ]
    table("Preset mri away from uniform white noise", ["Case", "Result"], rows)

    rows = []
    for percent in sizes.cases((3, 5, 9)):
        sigma, head = PEAK * percent / 100, colin27(data)
        x = add_noise(head, sigma, kind="rician", seed=0)
        rows.append(
            (
                f"{percent}%",
                *[
                    f"{td.estimate_noise(v).item() / sigma:.3f}"
                    for v in (x[CROP], x, x * (head > 0))
                ],
            )
        )
    header = ["Noise", "The quality crop", "The whole head", "With a zeroed background"]
    table("The wavelet estimate over the truth", header, rows)


def lesions(data: Path) -> None:
    clean, sigma = colin27(data)[CROP][sizes.box((8, 56), (8, 56), (16, 48))].clone(), 0.05 * PEAK
    spots = torch.zeros_like(clean)
    for index, (i, j, k) in enumerate(
        torch.cartesian_prod(*[torch.arange(3, n - 4, 8) for n in clean.shape[2:]])
    ):
        if clean[0, 0, i : i + 2, j : j + 2, k : k + 2].min() > 8 * sigma:
            spots[0, 0, i : i + 2, j : j + 2, k : k + 2] = (-1) ** index
    x = add_noise(clean + 5 * sigma * spots, sigma, kind="rician", seed=0)
    results = {name: unbiased(td.pretrained(name), x) for name in ("mri", "mri-fast")}
    results["Non-local means"] = non_local_means(x, sigma)()
    results |= {"BM4D": bm4d(x, sigma)()} if HAVE_BM4D else {}
    rows = [
        (name, f"{((y - clean) * spots).sum() / (5 * sigma * spots.abs().sum()):.1%}")
        for name, y in results.items()
    ]
    table(
        f"{int(spots.abs().sum() // 8)} lesions of 2x2x2 voxels at five times the noise",
        ["", "Contrast kept"],
        rows,
    )


def main() -> None:
    parts = (
        real,
        stability,
        quality,
        unseen,
        robustness,
        wrong_sigma,
        pipelines,
        lesions,
        ct,
        faint,
    )
    parts += (diffusion, activation, statistics, noise_maps, few_volumes, relaxation)
    parts += (real_motion, simulated_motion, stacks)
    parts += (tubes, family, resampled, pet, pairs, thin_slices, small_lesions)
    parts += (verdicts, default_runs, discs, noise_floor, test_retest, precision)
    sections = {part.__name__: part for part in parts}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    options = arguments.parse_args()
    logging.getLogger("torchdiff").setLevel(logging.ERROR)
    for name in options.only:
        sections[name](options.data)


if __name__ == "__main__":
    main()
