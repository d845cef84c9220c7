"""Whole studies and exports, on one machine or several."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import OBLIQUE, ball, mr_slice, noisy_ball, save_all, save_nifti
from torchdiff.core import cluster, limits

QUICK = ("--kappa", 9)
ASL = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "BackgroundSuppression": False,
    "M0Type": "Separate",
    "TotalAcquiredPairs": 1,
}
SCANNER = {
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "EchoTime": 0.01,
    "RepetitionTimePreparation": 4,
}


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, int):
        image = nib.Nifti1Image(noisy_ball(12, 14, 8, content)[0, 0].numpy().squeeze(), np.eye(4))
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = 2
        image.to_filename(path)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))


@pytest.fixture
def study(run):
    files = {
        "dataset_description.json": {"Name": "A study", "BIDSVersion": "1.9.0"},
        "README": "A generated study.",
        "participants.tsv": "participant_id\nsub-01\nsub-02\n",
        "task-tap_bold.json": {"RepetitionTime": 2, "TaskName": "tap", "EchoTime": 0.03},
        "task-tap_events.tsv": "onset\tduration\n0\t2\n",
        "dwi.bval": "0 1000 1000\n",
        "dwi.bvec": "0 1 0\n0 0 1\n0 0 0\n",
        "code/notes.txt": "Not data.",
    }
    for s in ("sub-01", "sub-02"):
        bold = f"func/{s}_task-tap_bold.nii.gz"
        own = {
            f"anat/{s}_T1w.nii.gz": 1,
            f"anat/{s}_part-phase_T2starw.nii.gz": 1,
            f"anat/{s}_part-phase_T2starw.json": {"Units": "rad"},
            bold: 4,
            f"func/{s}_task-tap_bold.json": {"EchoTime": 0.04},
            f"dwi/{s}_dwi.nii.gz": 3,
            f"perf/{s}_asl.nii.gz": 2,
            f"perf/{s}_asl.json": ASL | SCANNER,
            f"perf/{s}_aslcontext.tsv": "volume_type\ncontrol\nlabel\n",
            f"perf/{s}_m0scan.nii.gz": 1,
            f"perf/{s}_m0scan.json": SCANNER | {"IntendedFor": f"perf/{s}_asl.nii.gz"},
            f"fmap/{s}_phasediff.nii.gz": 1,
            f"fmap/{s}_phasediff.json": {
                "EchoTime1": 0.005,
                "EchoTime2": 0.007,
                "IntendedFor": [f"bids::{s}/{bold}"],
            },
            f"fmap/{s}_magnitude1.nii.gz": 1,
            f"{s}_scans.tsv": f"filename\n{bold}\n",
        }
        files |= {f"{s}/{name}": content for name, content in own.items()}
    for name, content in files.items():
        put(Path("study", name), content)


@pytest.mark.slow
def test_the_official_validator_accepts_the_derivative(run, study):
    run("denoise", "study", "--output-dir", "out", "--desc", "clean", *QUICK)
    for folder in ("study", "out"):
        line = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--format", "json"]
        report = json.loads(subprocess.run(line, capture_output=True, check=False).stdout)
        assert report["summary"]["totalFiles"] > 20
        assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


def test_a_derivative_has_all_that_its_images_need(run, study):
    said = run(
        "denoise",
        "study",
        "--output-dir",
        "out",
        "--desc",
        "clean",
        "--participant-label",
        "02",
        *QUICK,
    )
    assert "5 denoised, 0 already there, 0 failed, 3 copied" in said and "Hint" not in said
    assert "of another participant: study/sub-01" in said and "folders: study/code" in said
    assert "sub-02_aslcontext" not in said and not Path("out/sub-01").exists()
    own = Path("out/sub-02")
    facts = json.loads((own / "func/sub-02_task-tap_desc-clean_bold.json").read_text())
    assert (facts["RepetitionTime"], facts["EchoTime"], facts["SkullStripped"]) == (2, 0.04, False)
    assert (own / "dwi/sub-02_dwi.bvec").read_text() == Path("study/dwi.bvec").read_text()
    assert (own / "perf/sub-02_aslcontext.tsv").exists() and Path(
        "out/task-tap_events.tsv"
    ).exists()
    (target,) = json.loads((own / "fmap/sub-02_desc-clean_phasediff.json").read_text())[
        "IntendedFor"
    ]
    assert Path("out", target.removeprefix("bids::")).exists()
    assert (own / (own / "sub-02_scans.tsv").read_text().split()[1]).exists()
    phase = (own / "anat/sub-02_part-phase_desc-clean_T2starw.nii.gz").read_bytes()
    assert phase == Path("study/sub-02/anat/sub-02_part-phase_T2starw.nii.gz").read_bytes()


def test_labels_are_checked_and_hinted_at(run, refused, study):
    start = ("denoise", "study", "--output-dir", "out", *QUICK)
    assert "no sub-03" in refused(*start, "--participant-label", "01,03")
    assert "letters and digits" in refused(*start, "--desc", "a_b")
    assert "--desc denoised would" in run(*start, "--participant-label", "sub-01")
    assert Path("out/sub-01/anat/sub-01_T1w.nii.gz").exists()


def test_links_split_series_and_the_page(run):
    for name, sigma in (("store/quiet.nii", 2), ("in/loud<b>.nii", 9)):
        Path(name).parent.mkdir()
        save_nifti(name, noisy_ball(20, 22, 8, sigma=sigma))
    for link, target in (("in/linked", "../store"), ("in/twice", "../store"), ("in/loop", "..")):
        Path(link).symlink_to(target)
    for half in range(2):
        save_all(Path(f"in/export/{half}"), [mr_slice(z, 4 * half + z) for z in range(4)])
    Path("in/notes.txt").write_text("Not an image.")
    Path("in/bad.nii").write_text("Nor this.")
    said = run("denoise", "in", "--output-dir", "out", *QUICK, code=1)
    assert "3 denoised, 0 already there, 1 failed" in said
    assert all(f"in/{name}" in said for name in ("twice", "loop", "notes.txt"))
    assert nib.load("out/export.nii.gz").shape == (8, 6, 8)
    run("denoise", "in", "--output-dir", "out", *QUICK, code=1)
    page = Path("out/torchdiff-report.html").read_text()
    assert page.index("bad.nii") < min(map(page.index, ("loud&lt;b&gt;", "linked/quiet.nii")))
    assert page.count("data:image/jpeg") == 3


STEP = {"JOB_ID": 7, "STEP_ID": 0, "PROCID": 0, "NTASKS": 4}
ARRAY = {"ARRAY_TASK_ID": 5, "ARRAY_TASK_MIN": 1, "ARRAY_TASK_MAX": 7, "ARRAY_TASK_STEP": 2}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (STEP, (0, 4)),
        (STEP | {"PTY_PORT": 1}, (0, 1)),
        (STEP | {"STEP_ID": 4294967290}, (0, 1)),
        (STEP | {"STEP_NUM_TASKS": 1}, (0, 1)),
        (ARRAY | {"ARRAY_TASK_COUNT": 4}, (2, 4)),
        (ARRAY | {"ARRAY_TASK_COUNT": 3}, (0, 1)),
        (ARRAY | STEP | {"PROCID": 1}, (9, 16)),
    ],
)
def test_shares_under_slurm(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cluster.task_partition().within(cluster.array_partition()) == expected


def test_an_array_shares_a_study_unless_each_job_names_its_subject(run, study, monkeypatch):
    for name, value in ARRAY.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert "12 left to other tasks" in run("denoise", "study", "--output-dir", "a", *QUICK)
    assert "other tasks" not in run("denoise", "study/sub-01", "--output-dir", "b", *QUICK)


def test_fit_runs_in_a_batch_script(run, monkeypatch):
    variables = {"JOB_ID": 7, "JOB_NAME": "job.sh", "PROCID": 0, "NTASKS": 4, "NNODES": 1}
    monkeypatch.setattr(
        os, "environ", os.environ | {f"SLURM_{k}": str(v) for k, v in variables.items()}
    )
    run("fit", save_nifti("a.nii", noisy_ball(20, 22, 8)), "-o", "a.json", "--steps", 1, *QUICK)
    assert Path("a.json").exists()


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 900,
                "job/memory.current": 500,
                "job/memory.stat": "anon 400\ninactive_file 100",
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 900, "memory/job/memory.usage_in_bytes": 400},
        ),
    ],
)
def test_memory_is_limited_by_the_cgroup(refused, tmp_path, monkeypatch, line, files):
    save_nifti("a.nii", noisy_ball(20, 22, 8))
    for name, content in {**files, "membership": line}.items():
        put(tmp_path / "groups" / name, str(content))
    monkeypatch.setattr(limits, "_MOUNT", tmp_path / "groups")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "groups/membership")
    assert limits.available_memory() == 500
    assert "--max-memory" in refused("denoise", "a.nii", "-o", "b.nii", *QUICK)


def test_running_out_of_memory_is_one_line(refused, monkeypatch):
    save_nifti("a.nii", noisy_ball(20, 22, 8))
    monkeypatch.setattr("torchdiff.PeronaMalik.forward", lambda *a, **k: torch.empty(2**58))
    assert "out of memory: give --max-memory" in refused("denoise", "a.nii", "-o", "b.nii", *QUICK)


def test_the_stimuli_that_events_name_go_along_and_no_other_file(run):
    for folder in ("study/sub-1/func", "study/stimuli"):
        Path(folder).mkdir(parents=True)
    save_nifti("study/sub-1/func/sub-1_task-a_bold.nii", noisy_ball(9, 9, 9))
    for name, text in {
        "dataset_description.json": "{}",
        "sub-1/func/sub-1_task-a_events.tsv": "onset\tstim_file\n0\tface.txt\n1\t../private.txt\n",
        "stimuli/face.txt": "a face",
        "private.txt": "not a stimulus",
    }.items():
        Path("study", name).write_text(text)
    run("denoise", "study", "--output-dir", "out", "--kappa", 9)
    assert [file.name for file in Path("out").rglob("*.txt")] == ["face.txt"]


def acquisition(parts, turn=8192):
    """Three echoes of one scan, as complex numbers, and written as a study."""
    put(Path("echoes/dataset_description.json"), '{"Name": "Echoes", "BIDSVersion": "1.9.0"}')
    i, _, _, echo = np.indices((24, 26, 10, 3))
    clean = ball(24, 26, 10)[0, 0, ..., None].numpy() * 0.7**echo * np.exp(0.2j * i * (1 + echo))
    real, imaginary = np.random.default_rng(0).normal(0, 8, (2, *clean.shape))
    z = clean + real + 1j * imaginary
    for n, part in itertools.product(range(3), parts):
        name = Path(f"echoes/sub-1/anat/sub-1_echo-{n + 1}_part-{part}_MEGRE.nii")
        put(name.with_suffix(".json"), json.dumps({"EchoTime": n + 1}))
        values = np.abs(z) if part == "mag" else np.angle(z) % (2 * np.pi) * turn / (2 * np.pi)
        save_nifti(name, values[..., n].astype(np.float32))
    return clean, z


def written(part):
    names = [f"out/sub-1/anat/sub-1_echo-{n}_part-{part}_MEGRE.nii" for n in (1, 2, 3)]
    times = [json.loads(Path(name).with_suffix(".json").read_text())["EchoTime"] for name in names]
    assert times == [1, 2, 3]
    return np.stack([nib.load(name, mmap=False).get_fdata() for name in names], -1)


@pytest.mark.parametrize("slabs", [None, 2])
def test_echoes_are_one_series_and_a_rerun_writes_only_what_is_missing(run, slabs):
    _, z = acquisition(["mag"])
    line = ("denoise", "echoes", "--output-dir", "out", "--preset", "mri-fast")
    assert "3 denoised" in run(*line, slabs=slabs)
    Path("out/sub-1/anat/sub-1_echo-2_part-mag_MEGRE.nii").unlink()
    assert "1 denoised, 2 already there" in run(*line, slabs=slabs)
    expected = td.denoise(nib.Nifti1Image(np.abs(z), OBLIQUE), preset="mri-fast")
    np.testing.assert_allclose(written("mag"), expected.get_fdata(), atol=0.01)


def test_a_magnitude_and_its_phase_are_filtered_together_and_keep_their_units(run):
    clean, z = acquisition(["mag", "phase"])
    assert "6 denoised" in run("denoise", "echoes", "--output-dir", "out", "--preset", "mri-fast")
    phase = written("phase")
    assert 0 <= phase.min() < 100 and 8100 < phase.max() <= 8192
    found = written("mag") * np.exp(2j * np.pi * phase / 8192)
    assert np.abs(found - clean).mean() < 0.6 * np.abs(z - clean).mean()


def test_where_the_phase_cannot_be_used_the_magnitudes_still_go_together(run):
    acquisition(["mag", "phase"])
    said = run("denoise", "echoes", "--output-dir", "out", "--preset", "mri-fast", "--rician")
    assert "without its phase" in said and "3 denoised" in said and "3 copied" in said
    assert "jointly" in Path("out/sub-1/anat/sub-1_echo-1_part-mag_MEGRE.json").read_text()
