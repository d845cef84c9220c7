"""The gain on real scans, each scored against its repeat."""

import functools
from importlib.util import find_spec
from pathlib import Path

import sizes
import torch
from common import table
from dipy.denoise.nlmeans import nlmeans
from dipy.denoise.noise_estimate import estimate_sigma
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.workflows.settings import Files
from torchdiff.workflows.survey.score import Repeats, read_repeats

HAVE_ANTS = find_spec("ants") is not None

LOW_FIELD = ["repeats/t1_brain_m4raw", "repeats/flair_brain_m4raw", "repeats/flair_brain_55mt"]
NOISY = [
    *LOW_FIELD,
    "repeats/dwi_brain_trio",
    "fmri_spinal_30vols",
    "repeats/se_phantom_aera",
    "repeats/epi_phantom_3t_sms5",
]
SCANS = [
    *NOISY,
    "repeats/t1_pelvis_twist",
    "repeats/b0_brain_philips",
    "repeats/se_epi_brain_ge",
    "repeats/epi_brain_prisma_mb",
    "repeats/epi_brain_trio",
    "repeats/epi_brain_philips",
    "repeats/grase_brain_prisma",
    "repeats/epi_phantom_ge",
    "repeats/epi_phantom_vida",
    "repeats/t2s_neck_10062ses1",
    "repeats/t2s_neck_9584",
    "dualecho_epi_TE20",
]
LOW_FIELD, NOISY, SCANS = map(sizes.cases, (LOW_FIELD, NOISY, SCANS))


@functools.cache
def read(data: Path, name: str) -> Repeats:
    """Read a pair of repeats. The neck pairs are separate acquisitions, so their scale is
    matched."""
    return read_repeats(
        data / f"{name}.nii.gz", None, Files(), match_scale="neck" in name, as_stored=True
    )


def scored(repeats: Repeats, result: Tensor) -> float:
    return td.metrics.repeat_gain(
        result, repeats.scan.image, repeats.second, mask=repeats.scored
    ).item()


def ours(repeats: Repeats, **options: object) -> float:
    return scored(repeats, td.denoise(repeats.scan, **options).image)


def measured_noise(repeats: Repeats) -> Tensor:
    """Return the noise map from two repeats: the local RMS of their difference over sqrt(2)."""
    half = ((repeats.scan.image - repeats.second).square() / 2).numpy()
    return torch.from_numpy(ndimage.gaussian_filter(half, (0, 0, 5, 5, 0)[: half.ndim])).sqrt()


def peers(repeats: Repeats) -> list[float]:
    array = repeats.scan.image[0, 0].numpy()
    results = [nlmeans(array, float(estimate_sigma(array)[0]), rician=False)]
    if HAVE_ANTS:
        import ants

        image = ants.from_numpy(array, spacing=repeats.scan.spacing)
        results.insert(0, ants.denoise_image(image, noise_model="Gaussian").numpy())

    return [
        scored(repeats, torch.as_tensor(each).reshape(repeats.second.shape)) for each in results
    ]


def estimates(repeats: Repeats) -> list[float]:
    """Return the learned estimate's ratio to the true sigma, its uncertainty, and the wavelet's."""
    x = repeats.scan.image
    spacing = working_spacing(repeats.scan.spacing, x.shape[2:], None)
    profile = td.profile_noise(x, spacing=spacing)
    learned = profile.map()[repeats.scored].square().mean().sqrt().item()
    wavelet = td.estimate_noise(x, spacing=spacing).item()
    return [learned / repeats.sigma, profile.uncertainty.item(), wavelet / repeats.sigma]


def _row(repeats: Repeats) -> list[object]:
    outcome = td.denoise(repeats.scan, details=True)
    notes = " ".join(outcome.notes)
    says = "clean" if "already clean" in notes else "unsure" if "hard to tell" in notes else ""
    given_sigma = ours(repeats, sigma=td.io.Scan(measured_noise(repeats), repeats.scan.affine))
    return [
        scored(repeats, outcome.image.image),
        says,
        given_sigma,
        ours(repeats, preset="mri-fast"),
        *peers(repeats),
    ]


def real(data: Path) -> None:
    found = {Path(name).name: read(data, name) for name in SCANS}
    header = ["Scan", "mri", "Its note", "Given the noise", "mri-fast"]
    table(
        "Gain on real scans, dB",
        [*header, *["ANTs"] * HAVE_ANTS, "DIPY"],
        ((name, *_row(each)) for name, each in found.items()),
    )
    found["ct_ellipse_slabs"] = read(data, "repeats/ct_ellipse_slabs")
    table(
        "Estimates over the noise of the repeats' difference",
        ["Scan", "Learned", "Its uncertainty", "Wavelet"],
        [(name, *estimates(each)) for name, each in found.items()],
    )
