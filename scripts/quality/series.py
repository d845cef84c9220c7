"""Series: the gain against a repeat, what becomes of a small activation, and the noise map."""

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import sizes
import torch
from common import table
from dipy.core.gradients import gradient_table
from dipy.denoise.localpca import mppca
from dipy.reconst.dti import TensorFit, TensorModel
from scipy import ndimage, signal, stats
from scipy.optimize import curve_fit
from skimage.feature import canny
from skimage.transform import hough_circle, hough_circle_peaks

import torchdiff as td
from torchdiff.measure.metrics import bright_tissue
from torchdiff.schemes.joint import run

Denoiser = Callable[[np.ndarray, tuple[float, ...]], np.ndarray]


def load(data: Path, name: str) -> tuple[np.ndarray, tuple[float, ...]]:
    path = data / f"{name}.nii.gz"
    return nib.load(path).get_fdata(dtype=np.float32), td.io.read(path).spacing


def tissue_of(image: np.ndarray) -> np.ndarray:
    return bright_tissue(torch.from_numpy(image)[None, None])[0, 0].numpy()


def dwidenoise(x: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.nii"), Path(folder, "out.nii")
        nib.Nifti1Image(x, np.diag([*spacing, 1])).to_filename(source)
        subprocess.run(["dwidenoise", source, output, "-quiet", "-nthreads", "2"], check=True)
        return nib.load(output, mmap=False).get_fdata(dtype=np.float32)


def global_components(x: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The joint filter with no search for local signals."""
    with mock.patch.object(run, "LEADING", x.shape[3]):
        return td.denoise(x, spacing)


def denoisers(*, every: bool) -> dict[str, Denoiser]:
    found: dict[str, Denoiser] = {
        "torchdiff": td.denoise,
        "The same, without local windows": global_components,
    }
    if every:
        found["The same, with mri-fast"] = functools.partial(td.denoise, preset="mri-fast")
        found["The same, volume by volume"] = functools.partial(td.denoise, volumes="separate")
    if shutil.which("dwidenoise"):
        found["MRtrix's dwidenoise"] = dwidenoise
    if every:
        found["DIPY's mppca"] = lambda x, spacing: mppca(x, patch_radius=2)
    return found


def gain(y: np.ndarray, a: np.ndarray, b: np.ndarray, where: np.ndarray) -> float:
    images = (torch.from_numpy(v[where].ravel())[None, None] for v in (y, a, b))
    return td.metrics.repeat_gain(*images, mask=torch.ones((), dtype=torch.bool)).item()


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def diffusion_pair(data: Path) -> tuple[np.ndarray, np.ndarray, tuple[float, ...], np.ndarray]:
    (a, spacing), (b, _) = (load(data, f"series/dwi20_brain_trio_rep{n}") for n in (1, 2))
    weighted = (a + b)[..., 1:].mean(3) / 2
    return a, b, spacing, weighted > 0.35 * np.percentile(weighted, 98)


def diffusion(data: Path) -> None:
    a, b, spacing, tissue = diffusion_pair(data)
    values, vectors = (
        np.loadtxt(data / f"series/dwi20_brain_trio_rep1.{e}") for e in ("bval", "bvec")
    )
    model = TensorModel(gradient_table(values, bvecs=vectors.T))

    def mean_product(p: TensorFit, q: TensorFit) -> float:
        """FA squared. Noise raises it unless the two fits are of independent scans."""
        whole = np.einsum("vij,vij->v", p.quadratic_form, q.quadratic_form).clip(1e-12)
        return np.mean((1.5 * (whole - 3 * p.md * q.md) / whole).clip(-1, 1))

    first, second, rows = model.fit(a[tissue]), model.fit(b[tissue]), []
    for name, denoise in ({"No filter": lambda x, spacing: x} | denoisers(every=True)).items():
        y = denoise(a, spacing)
        found = model.fit(y[tissue])
        fa, md = found.fa - second.fa, 1e3 * (found.md - second.md)
        bias = rms(found.fa) - mean_product(first, second) ** 0.5
        scores = (rms(fa), np.mean(fa), bias, rms(md), np.mean(md))
        cells = [f"{score:.3f}" for score in scores]
        rows.append((name, gain(y[..., 1:], a[..., 1:], b[..., 1:], tissue), *cells))
    header = ["", "Gain, dB", "FA: RMS", "mean", "bias", "MD: RMS", "mean"]
    table("One diffusion scan against its repeat", header, rows)


def blobs(tissue: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Cubes of 3x3x3 voxels, well inside the tissue and apart."""
    free, random = ndimage.binary_erosion(tissue, np.ones((5, 5, 5))), np.random.default_rng(seed)
    found = np.zeros_like(tissue)
    for _ in range(count):
        found[tuple(slice(at - 1, at + 2) for at in random.choice(np.argwhere(free)))] = True
        free &= ~ndimage.binary_dilation(found, np.ones((3, 3, 3)), 5)
    return found


def activation(data: Path) -> None:
    x, spacing = load(data, "series/bold_brain_philips")
    tissue, switch = tissue_of(x.mean(3)), (np.arange(x.shape[3]) // 6 % 2).astype(np.float32)
    regressor = (switch - switch.mean()) / np.square(switch - switch.mean()).sum()

    def flicker(series: np.ndarray) -> float:
        return float(np.median(np.diff(series[tissue]).std(1))) / 2**0.5

    rows = []
    for name, denoise in denoisers(every=False).items():
        rest, scores = denoise(x, spacing), []
        for amplitude in (flicker(x), 2 * flicker(x)):
            kept, leaked = [], []
            for seed in sizes.cases(range(200, 204)):
                active = blobs(tissue, sizes.count(4), seed)
                y = denoise(x + amplitude * active[..., None] * switch, spacing)
                response = (y - rest) @ regressor / amplitude
                kept.append(response[active].mean())
                leaked.append(response[ndimage.binary_dilation(active) & ~active].mean())
            scores += [f"{np.mean(v):.3f} ({min(v):.3f} to {max(v):.3f})" for v in (kept, leaked)]
        rows.append((name, *scores, f"{flicker(rest) / flicker(x):.3f}"))
    header = ["", "Kept at 1x", "Leak", "Kept at 2x", "Leak", "Frame-to-frame noise left"]
    table("Four small activations in fMRI", header, rows)


def statistics(data: Path) -> None:
    """What is left of a run is tested against random regressors, none of which has an effect."""
    x, spacing = load(data, "series/bold_brain_philips")
    tissue, random, frames = tissue_of(x.mean(3)), np.random.default_rng(0), x.shape[3]
    level = np.median(np.diff(x[tissue]).std(1)) / 2**0.5
    white = (x.mean(3, keepdims=True) + random.normal(0, level, x.shape)).astype(np.float32)
    regressors = stats.zscore(signal.detrend(random.standard_normal((200, frames))), 1)
    limit = stats.t.isf(0.025, frames - 3)
    limit /= np.sqrt(frames - 3 + limit**2)  # as a correlation

    def scores(y: np.ndarray) -> tuple[float, ...]:
        courses = stats.zscore(signal.detrend(y.astype(np.float64)) + 1e-9 * white, 3)
        neighbours = np.mean((courses[1:] * courses[:-1])[tissue[1:] & tissue[:-1]])
        energies = np.linalg.svd(courses[tissue], compute_uv=False) ** 2
        passed = 100 * np.mean(np.abs(courses[tissue] @ regressors.T) / frames > limit, 0)
        return (
            neighbours,
            energies.sum() ** 2 / np.square(energies).sum(),
            passed.mean(),
            passed.max(),
        )

    ways = {"No filter": lambda x, spacing: x} | denoisers(every=False)
    del ways["The same, without local windows"]
    rows = [
        (case, name, *scores(denoise(series, spacing)))
        for case, series in (("The real run", x), ("Its mean with white noise", white))
        for name, denoise in ways.items()
    ]
    header = ["", "", "Neighbours' correlation", "Independent time courses"]
    table("fMRI statistics", [*header, "False positives, %", "For the worst regressor"], rows)


def noise_maps(data: Path) -> None:
    a, b, spacing, tissue = diffusion_pair(data)
    found = td.denoise(a, spacing, details=True).noise[tissue]
    rows = [("dwi20_brain_trio", a.shape[3], rms(found) / (rms((a - b)[tissue][:, 1:]) / 2**0.5))]
    for name in sizes.cases(("epi_phantom_3t_sms5", "epi_phantom_ge", "epi_phantom_vida")):
        x, spacing = load(data, f"repeats/{name}")
        first, second = (x[..., (x.shape[3] - 1) // 2 + k] for k in (0, 1))
        tissue = tissue_of((first + second) / 2)
        found = td.denoise(x, spacing, details=True).noise[tissue]
        rows.append((name, x.shape[3], rms(found) / (rms((first - second)[tissue]) / 2**0.5)))
    table(
        "The series' noise map over the noise measured from repeats",
        ["Scan", "Volumes", "Ratio"],
        rows,
    )


def few_volumes(data: Path) -> None:
    a, b, spacing, tissue = diffusion_pair(data)
    cases = {"dwi20_brain_trio": lambda n: (a[..., :n], b[..., :n], spacing, tissue)}
    for name in ("repeats/epi_phantom_ge", "repeats/epi_brain_philips", "fmri_spinal_30vols"):
        x, steps = load(data, name)  # every other frame predicts those between
        cases[Path(name).name] = lambda n, x=x, steps=steps: (
            x[..., : 2 * n : 2],
            x[..., 1 : 2 * n : 2],
            steps,
            tissue_of(x.mean(3)),
        )
    counts, rows = (2, 3, 4, 6), []
    for name, case in sizes.cases(cases.items()):
        row = [name]
        for first, second, steps, where in map(case, counts):
            results = (td.denoise(first, steps, volumes=way) for way in ("joint", "separate"))
            row.append(" / ".join(f"{gain(y, first, second, where):.2f}" for y in results))
        rows.append(row)
    table(
        "Gain with few volumes, joint / separate", ["Scan", *[f"{n} volumes" for n in counts]], rows
    )


def vials(first_echo: np.ndarray) -> list[np.ndarray]:
    """The middles of the phantom's 14 vials in one slice, which have dark walls."""
    i, j = np.indices(first_echo.shape)
    centre = ndimage.center_of_mass(first_echo > first_echo.mean())
    edges = canny(first_echo / first_echo.max()) & (np.hypot(i - centre[0], j - centre[1]) < 50)
    radii = np.arange(5, 9)
    _, columns, rows, _ = hough_circle_peaks(
        hough_circle(edges, radii), radii, 10, 10, total_num_peaks=sizes.count(14)
    )
    return [np.hypot(i - row, j - column) <= 3 for row, column in zip(rows, columns, strict=True)]


def relaxation(data: Path) -> None:
    x, spacing = load(data, "series/multiecho32_phantom")
    y, echoes, rows = td.denoise(x, spacing), np.arange(1, x.shape[3]), []

    def t2(decay: np.ndarray) -> float:
        """Return T2 in echo spacings. The first echo is left out, as it has no stimulated echo."""
        found, _ = curve_fit(lambda n, a, t: a * np.exp(-n / t), echoes, decay[1:], (decay[0], 10))
        return found[1]

    for k in sizes.cases(range(x.shape[2])):
        times = np.array(
            [
                [np.median([t2(v) for v in s[:, :, k][vial]]) for s in (x, y)]
                for vial in vials(x[:, :, k, 0])
            ]
        )
        moved = 100 * np.abs(times[:, 1] / times[:, 0] - 1)
        rows.append(
            (k, len(times), f"{times[:, 0].min():.2g} to {times[:, 0].max():.3g}", moved.max())
        )
    table(
        "T2 in the 32-echo phantom", ["Slice", "Vials", "T2, in echoes", "Largest change, %"], rows
    )
