import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchdiff as td
from tests.helpers import close, load_nifti, noisy_ball, save_nifti
from torchdiff.workflows.cohort.plan import mirror_of

COHORT = ("denoise", "bids", "--output-dir", "bids/derivatives/clean")


@pytest.fixture
def bids(tmp_path):
    for subject in range(3):
        folder = tmp_path / f"bids/sub-{subject}/anat"
        folder.mkdir(parents=True)
        for suffix in ("T1w", "mask"):
            save_nifti(
                folder / f"sub-{subject}_{suffix}.nii.gz", noisy_ball(20, 22, 18, seed=subject)
            )
        (folder / f"sub-{subject}_T1w.json").write_text('{"EchoTime": 0.003}')
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    return tmp_path / "bids/derivatives/clean"


def finished(folder):
    return sorted(path.name[4] for path in folder.rglob("*.nii.gz"))


def test_a_bad_file_stops_nothing_and_finished_ones_are_skipped(run, bids):
    bad = Path("bids/sub-1/anat/sub-1_T1w.nii.gz")
    whole = bad.read_bytes()
    bad.write_bytes(whole[:500])
    output = run(*COHORT, code=1)
    assert "2 denoised, 0 already there, 1 failed" in output and f"Failed: {bad}" in output
    bad.write_bytes(whole)
    assert "1 denoised, 2 already there, 0 failed" in run(*COHORT)
    assert finished(bids) == ["0", "1", "2"]
    record = json.loads((bids / "sub-1/anat/sub-1_T1w.json").read_text())
    assert record["EchoTime"] == 0.003 and record["torchdiff"]["version"] == td.__version__
    sigma = td.denoise(td.io.read(bad), details=True).sigma
    assert (
        record["torchdiff"]["sigma"] == pytest.approx(list(sigma)) and record["torchdiff"]["layer"]
    )
    assert (
        json.loads((bids / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    )


@pytest.mark.parametrize("names", [("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_NTASKS")])
def test_each_rank_takes_its_share(run, bids, monkeypatch, names):
    monkeypatch.setenv(names[1], "2")
    for rank, expected in ((1, ["1"]), (0, ["0", "1", "2"])):
        monkeypatch.setenv(names[0], str(rank))
        assert "0 already there" in run(*COHORT)
        assert finished(bids) == expected


def test_inputs_are_never_outputs(refused, bids):
    assert "also an input" in refused(
        "denoise", "bids/sub-0", "--output-dir", "bids/sub-0", "--overwrite"
    )
    assert "say where to write" in refused("denoise", "a.nii", "b.nii", "-o", "c.nii")


def test_files_and_volumes_are_coupled_alike(run):
    a, b = noisy_ball(20, 22, 18), 300 - 0.5 * noisy_ball(20, 22, 18, seed=1)
    for name, image in (("a.nii", a), ("b.nii", b), ("both.nii", torch.stack([a, b], -1))):
        save_nifti(name, image)
    run(
        "denoise",
        "a.nii",
        "b.nii",
        "--coupled",
        "--kappa",
        12,
        "--output-dir",
        "out",
        "--report",
        "r.png",
    )
    run("denoise", "both.nii", "--coupled", "--kappa", 12, "-o", "out.nii")
    expected = td.PeronaMalik(kappa=12)(torch.cat([a, b], 1), spacing=(0.9, 1.1, 1.4))
    close(torch.cat([load_nifti(f"out/{name}.nii") for name in "ab"], 1), expected, 1e-3)
    close(load_nifti("out.nii")[0, 0].movedim(-1, 0), expected[0], 1e-3)
    assert imread("r.png").std() > 0.1
    assert "2 coupled channels" in run("denoise", "both.nii", "--coupled", "-o", "preset.nii")


def test_names_reach_the_terminal_and_the_report_as_plain_text(run):
    name = "a\x1b[31m$\\x{$\n.nii"
    save_nifti(name, noisy_ball(20, 22))
    output = run("denoise", name, "-o", "out.nii", "--report", "r.png")
    assert "a\\x1b[31m$\\x{$\\n.nii" in output and "\x1b" not in output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_write_leaves_no_output(run, tmp_path, number):
    source = save_nifti(tmp_path / "a.nii", noisy_ball(20, 22)).read_bytes()
    stalling = (
        "import time, torchdiff.cli, torchdiff.io.files as f\n"
        "f.WRITERS['.nii'] = lambda scan, path, _: (path.write_text('half'), time.sleep(60))\n"
        "torchdiff.cli.main()"
    )
    line = ["denoise", "a.nii", "-o", "out.nii", "--preset", "mri-fast"]

    def interruptible():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        [sys.executable, "-c", stalling, *line], preexec_fn=interruptible
    ) as process:
        while not list(tmp_path.glob(".*/out.nii")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
    assert process.returncode and not Path("out.nii").exists()
    if number == signal.SIGKILL:  # nothing can tidy up then but the next run
        run(*line)
        Path("out.nii").unlink()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.nii": source}


@pytest.mark.parametrize(
    "name", ["out.nii", "out.nii.gz", "out.nrrd", "out.mha", "out.tif", "out.npy", "out.mgz"]
)
def test_a_full_disk_leaves_no_output(run, refused, name):
    resource = pytest.importorskip("resource")
    save_nifti("a.nii", noisy_ball(30, 32, 28))
    run("denoise", "a.nii", "-o", "warm.nii")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        message = refused("denoise", "a.nii", "-o", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{name} was not written" in message


def test_info_shows_what_was_understood(run):
    save_nifti("a.nii", np.ones((4, 5, 6, 2), np.int16))
    output = run("info", "a.nii")
    assert all(
        part in output
        for part in ("4 x 5 x 6 at 0.9 x 1.1 x 1.4 mm, 2 volumes", "NIfTI-1", "int16", "L, A, S")
    )


def test_inputs_on_several_drives_get_a_folder_for_each():
    path = PureWindowsPath
    mirrored = mirror_of(
        [path("C:/study/a"), path("C:/study/b"), path("D:/more"), path("//nas/mr/x")]
    )
    assert mirrored(path("C:/study/a/t1.nii")) == path("C/a/t1.nii")
    assert mirrored(path("D:/more/t1.nii")) == path("D/t1.nii")
    assert mirrored(path("//nas/mr/x/t1.nii")) == path("nas_mr/t1.nii")
    assert mirror_of([path("C:/study/a")])(path("C:/study/a/t1.nii")) == path("t1.nii")


@pytest.mark.parametrize("writer", ["pipeline.write.write_report", "cohort.page.note_scan"])
def test_a_rerun_completes_what_a_full_disk_cut_short(run, monkeypatch, writer):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    save_nifti("in.nii", noisy_ball(16, 18, 8))
    line = ("denoise", "in.nii", "--output-dir", "out", "--report", "all.html", "--kappa", 9)
    with monkeypatch.context() as patch:
        patch.setattr(f"torchdiff.workflows.{writer}", full)
        assert "1 failed" in run(*line, code=1)
    assert "0 failed" in run(*line)
    assert "torchdiff-viewers/in.nii.html" in Path("out/torchdiff-report.html").read_text()
    assert "failed" not in Path("out/torchdiff-report.tsv").read_text()
