"""What a wrong sigma costs, and what pipelines do to the estimates."""

from pathlib import Path

import sizes
import torch.nn.functional as F
from common import PEAK, colin27, psnr, quality_case, table
from quality.ct import KERNELS, scanned
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.phantoms import add_noise


def wrong_sigma(data: Path) -> None:
    rows = []
    for percent in (3, 9):
        clean, x, sigma = quality_case(data, percent)
        layer = td.pretrained("mri")
        right, low, high = (
            psnr(td.remove_rician_bias(layer(x, sigma=factor * sigma), sigma), clean)
            for factor in (1, 0.7, 1.3)
        )
        rows.append((f"mri, {percent}% noise", right, right - low, right - high))
    x, truth = scanned(data, "ct_abdomen_dicom", KERNELS["sharp"])
    body, layer = truth > -500, td.pretrained("ct")
    sigma = (x - truth)[body].std().item()
    right, low, high = (
        psnr(layer(x, sigma=factor * sigma)[body], truth[body], 400) for factor in (1, 0.7, 1.3)
    )
    rows.append(("ct, sharp kernel", right, right - low, right - high))
    header = ["Case", "PSNR at the true sigma", "Lost at 0.7 times", "Lost at 1.3 times"]
    table("The cost of a wrong sigma, dB", header, rows)


def pipelines(data: Path) -> None:
    head = colin27(data)
    scans = {
        "Colin27, 3% noise": td.io.Scan(
            add_noise(head, 0.03 * PEAK, kind="rician", seed=0) * (head > 0)
        ),
        "t1_studyforrest_slab": td.io.read(data / "t1_studyforrest_slab.nii.gz"),
        "t1_ms_clinical_aniso": td.io.read(data / "t1_ms_clinical_aniso.nii.gz"),
        "ct_abdomen_dicom": td.io.read(data / "ct_abdomen_dicom"),
    }
    rows = []
    for name, scan in sizes.cases(scans.items()):
        x, spacing = scan.image, working_spacing(scan.spacing, scan.image.shape[2:], None)
        if scan.modality == "CT":
            low, high = -160.0, 240.0
        else:
            bright = x[x > x.mean()][::7]
            low, high = bright.quantile(0.1).item(), bright.quantile(0.8).item()
        tissue = (x > low) & (x < high)
        before = _levels(x, tissue, spacing)
        after = [
            _levels(x + 1000, tissue, spacing),
            _levels(x.clamp_min(low), tissue, spacing),
            _levels(x.clamp_max(high), tissue, spacing),
            _levels(*[v.repeat_interleave(2, 4) for v in (x, tissue)], spacing),
            _levels(_finer(x), _finer(tissue.float()) > 0, spacing),
        ]
        for index, estimate in enumerate(("learned map", "wavelet")):
            moves = [f"{levels[index] / before[index] - 1:+.1%}" for levels in after]
            rows.append((name, estimate, *moves))
    steps = ["Shifted", "Clipped below", "Clipped above", "Slices doubled", "Resampled by 1.5"]
    table("How far a pipeline moves the estimate in tissue", ["Scan", "Estimate", *steps], rows)


def _finer(x: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=1.5, mode="nearest")


def _levels(x: Tensor, tissue: Tensor, spacing: tuple[float, ...]) -> tuple[float, float]:
    learned = td.profile_noise(x, spacing=spacing).map()[tissue].median()
    return learned.item(), td.estimate_noise(x, spacing=spacing).item()
