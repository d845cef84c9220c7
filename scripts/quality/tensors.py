"""Diffusion tensors: their bias near the noise floor, and their error between two scans."""

import shutil
from pathlib import Path

import numpy as np
import sizes
from common import table
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.reconst.dti import TensorModel
from quality.series import diffusion_pair, dwidenoise, rms
from scipy import ndimage

import torchdiff as td

SHAPE, B_VALUE, SPACING = sizes.grid(48, 48, 20), 2500, (2, 2, 2)


def phantom(seed: int) -> tuple[np.ndarray, np.ndarray, TensorModel]:
    """Winding white matter in grey, for 3 unweighted and 30 weighted volumes of unit signal."""
    random = np.random.default_rng(seed)
    points = random.standard_normal((30, 3))
    start = HemiSphere(xyz=points / np.linalg.norm(points, axis=1, keepdims=True))
    vectors = np.vstack([np.zeros((3, 3)), disperse_charges(start, 200)[0].vertices])
    values = B_VALUE * vectors.any(1)
    is_white = ndimage.gaussian_filter(random.standard_normal(SHAPE), 3) > 0
    fibres = ndimage.gaussian_filter(random.standard_normal((*SHAPE, 3)), (5, 5, 5, 0))
    fibres /= np.linalg.norm(fibres, axis=3, keepdims=True)
    diffusivity = np.where(is_white[..., None], 0.4 + 1.1 * (fibres @ vectors.T) ** 2, 0.8)
    model = TensorModel(gradient_table(values, bvecs=vectors))
    return np.exp(-1e-3 * values * diffusivity), is_white, model


def floor_rows(seed: int, cases: list[tuple[int, int]]) -> list[tuple[object, ...]]:
    """A row for each way to treat each case, which is a number of coils and a signal over sigma."""
    (unit, is_white, model), random, rows = phantom(seed), np.random.default_rng(seed), []
    truth = model.fit(unit[is_white])
    for coils, snr in sizes.cases(cases):
        noise = random.standard_normal((2 * coils, *unit.shape), np.float32)
        gaussian = noise[0] = noise[0] + snr * unit
        x, options = np.sqrt(np.square(noise).sum(0)), {"rician": True, "coils": coils}
        ways = {
            "No filter": x,
            "The default": td.denoise(x, SPACING),
            "`--rician`": td.denoise(x, SPACING, **options),
            "The same, given sigma": td.denoise(x, SPACING, sigma=1.0, **options),
            "The default on Gaussian noise": td.denoise(gaussian, SPACING),
        }
        for name, y in ways.items():
            found = model.fit(y[is_white])
            fa, md = np.mean(found.fa - truth.fa), found.md.mean() / truth.md.mean() - 1
            rows.append((coils, snr, name, f"{fa:+.3f}", f"{md:+.1%}"))
    return rows


def noise_floor(data: Path) -> None:
    header = ["Coils", "Unweighted signal over sigma", "", "Error of FA", "Error of MD"]
    table("White matter at b=2500", header, floor_rows(1, [(1, 20), (8, 20), (8, 40)]))


def test_retest(data: Path) -> None:
    """Both scans are filtered, each by itself."""
    a, b, spacing, tissue = diffusion_pair(data)
    values, vectors = (
        np.loadtxt(data / f"series/dwi20_brain_trio_rep1.{end}") for end in ("bval", "bvec")
    )
    model, rows = TensorModel(gradient_table(values, bvecs=vectors.T)), []
    is_white = model.fit((a + b)[tissue] / 2).fa > 0.4
    ways = {"No filter": lambda x, spacing: x, "torchdiff": td.denoise}
    if shutil.which("dwidenoise"):
        ways["MRtrix's dwidenoise"] = dwidenoise
    for name, denoise in ways.items():
        p, q = (model.fit(denoise(x, spacing)[tissue]) for x in (a, b))
        cosines = np.abs(np.sum(p.evecs[..., 0] * q.evecs[..., 0], 1))[is_white].clip(0, 1)
        errors = (rms(p.fa - q.fa) / 2**0.5, 1e3 * rms(p.md - q.md) / 2**0.5)
        angle = np.degrees(np.median(np.arccos(cosines)))
        rows.append((name, *[f"{error:.3f}" for error in errors], f"{angle:.1f}"))
    table("Test and retest", ["", "FA", "MD", "Direction, degrees"], rows)
