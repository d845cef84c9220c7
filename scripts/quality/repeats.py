"""The gain on real scans, each scored against its repeat."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from common import table
from dipy.denoise.nlmeans import nlmeans
from dipy.denoise.noise_estimate import estimate_sigma
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.settings import Files, Settings
from torchdiff.workflows.survey.score import Repeats, gain, read_repeats

HAVE_ANTS = find_spec("ants") is not None

SCANS = [
    "repeats/dwi_brain_trio",
    "repeats/b0_brain_philips",
    "repeats/se_epi_brain_ge",
    "repeats/epi_brain_prisma_mb",
    "repeats/epi_brain_trio",
    "repeats/epi_brain_philips",
    "repeats/grase_brain_prisma",
    "repeats/epi_phantom_3t_sms5",
    "repeats/epi_phantom_ge",
    "repeats/epi_phantom_vida",
    "repeats/t2s_neck_10062ses1",
    "repeats/t2s_neck_9584",
    "dualecho_epi_TE20",
    "fmri_spinal_30vols",
]


def read(data: Path, name: str) -> Repeats:
    """The neck pairs are separate acquisitions, each with its own scale."""
    return read_repeats(
        data / f"{name}.nii.gz", None, Files(), match_scale="neck" in name, as_stored=True
    )


def ours(repeats: Repeats, name: str, version: int | None = None) -> float:
    return gain(repeats, Choice(td.pretrained(name, version=version), name), Settings())


def peers(repeats: Repeats) -> list[float]:
    array = repeats.scan.image[0, 0].numpy()
    results = [nlmeans(array, float(estimate_sigma(array)[0]), rician=False)]
    if HAVE_ANTS:
        import ants

        image = ants.from_numpy(array, spacing=repeats.scan.spacing)
        results.insert(0, ants.denoise_image(image, noise_model="Gaussian").numpy())

    def scored(result: np.ndarray) -> Tensor:
        y = torch.as_tensor(result)[None, None]
        return td.metrics.repeat_gain(y, repeats.scan.image, repeats.second, mask=repeats.scored)

    return [scored(result).item() for result in results]


def estimates(repeats: Repeats) -> list[float]:
    """The learned and the wavelet estimate over the repeats' own figure, and the doubt."""
    x = repeats.scan.image
    spacing = working_spacing(repeats.scan.spacing, x.shape[2:], None)
    profile = td.profile_noise(x, spacing=spacing)
    learned = profile.map()[repeats.scored].square().mean().sqrt().item()
    wavelet = td.estimate_noise(x, spacing=spacing).item()
    return [learned / repeats.sigma, profile.doubt.item(), wavelet / repeats.sigma]


def real(data: Path) -> None:
    found = {Path(name).name: read(data, name) for name in SCANS}
    table(
        "Gain on real scans, dB",
        ["Scan", "mri", "mri-fast", "mri, version 1", *["ANTs"] * HAVE_ANTS, "DIPY"],
        [
            (name, ours(each, "mri"), ours(each, "mri-fast"), ours(each, "mri", 1), *peers(each))
            for name, each in found.items()
        ],
    )
    found |= {
        name: read(data, f"repeats/{name}") for name in ("se_phantom_aera", "ct_ellipse_slabs")
    }
    table(
        "Estimates over the noise of the repeats' difference",
        ["Scan", "Learned", "Its doubt", "Wavelet"],
        [(name, *estimates(each)) for name, each in found.items()],
    )
