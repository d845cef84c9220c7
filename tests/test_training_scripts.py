"""Each script that makes shipped weights runs for a few steps, on generated scans."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import brain, noisy_ball, save_nifti
from torchdiff.phantoms import add_noise

pytestmark = pytest.mark.slow
SCRIPTS = Path(__file__).parents[1] / "scripts"
BRIEF = ("--steps", 2, "--checks", 1)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A folder with one small scan of each kind that training reads."""
    folder, head = tmp_path_factory.mktemp("data"), brain()[..., :64, :72, :32]
    for part in ("train", "train_3t"):
        (folder / part).mkdir()
    frames = torch.cat([add_noise(head[..., :18], 6.0, seed=seed) for seed in range(6)])
    frames = frames[:, 0].movedim(0, -1).numpy()
    scans = {
        "t1_colin27_clean": brain(),
        "train/t1_brain_prisma": add_noise(head, 4.0, seed=0),
        "train/ct_hip_sts044": 8 * noisy_ball(48, 48, 16) - 900,
        "train/ct_liver": 8 * noisy_ball(48, 48, 16, seed=1) - 900,
        "train/epi_phantom_3t_sms2": frames,
        "train/grase_brain_prisma_pasl": frames,
        "train/t2s_neck_9418": frames[..., :8, :2],
        "train_3t/t2_1a": head[..., :4],
    }
    for name, scan in scans.items():
        save_nifti(folder / f"{name}.nii.gz", scan, np.eye(4))
    return folder


def train(script, data, work, *options):
    """The anatomy is prepared once, and shared by the runs."""
    work.mkdir(exist_ok=True)
    if (data / "sources.pt").exists():
        (work / "sources.pt").hardlink_to(data / "sources.pt")
    command = [sys.executable, SCRIPTS / script, "--data", data, "--work", work, *options]
    subprocess.run(list(map(str, command)), check=True)
    if not (data / "sources.pt").exists():
        (data / "sources.pt").hardlink_to(work / "sources.pt")


def test_every_training_script_runs_and_a_seed_fixes_the_weights(
    data, tmp_path, monkeypatch, capfd
):
    for run in ("first", "again"):
        options = ("--rank", 3, 2, 1, "--assemble", "--output", tmp_path / f"{run}.npz")
        train("train_estimator.py", data, tmp_path / run, *options, *BRIEF)
    first, again = np.load(tmp_path / "first.npz"), np.load(tmp_path / "again.npz")
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert all(np.isfinite(first[name]).all() for name in first)

    parts = ("--part", "mri-3", "ct-2", "pet-2", "mri-fast-2")
    written = ("--assemble", "mri", "ct", "pet", "mri-fast", "--output", tmp_path)
    train("train_presets.py", data, tmp_path / "presets", *parts, *written, *BRIEF)
    files, x = sorted(tmp_path.glob("*.json")), noisy_ball(20, 21, 12)
    assert len(files) == 4
    assert all((td.load(file)(x) - x).std() > 1 for file in files)

    output = tmp_path / "upsampler.npz"
    train("train_upsampler.py", data, tmp_path / "upsampler", "--output", output, *BRIEF)
    assert all(np.isfinite(weight).all() for weight in np.load(output).values())

    monkeypatch.setenv("TORCHDIFF_TINY", "1")
    train("calibrate_presets.py", data, tmp_path / "calibration")
    assert "| Slope |" in capfd.readouterr().out
