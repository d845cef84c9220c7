"""A series through the command and `td.denoise`."""

import json
import math
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import ball, coarse_head, decays, noise_like, save_nifti

SHAPE, FAST = (28, 30, 10), ("--preset", "mri-fast")


def last(x):
    return x[0].movedim(0, -1).numpy()


def values(path):
    return np.asarray(nib.load(path).dataobj)


def error(a, b):
    return np.sqrt(np.mean(np.abs(a - b) ** 2))


@pytest.fixture
def clean():
    return last(decays(10, *SHAPE))


@pytest.fixture
def x(run, clean):
    noisy = clean + 6 * noise_like(torch.from_numpy(clean)).numpy()
    save_nifti("in.nii", noisy)
    return noisy


@pytest.fixture
def z(run, clean):
    """Complex, with a phase of its own in each volume, and faint enough for a Rician bias."""
    i, j, _, t = np.indices(clean.shape)
    noise = np.random.default_rng(0).normal(0, 25, (2, *clean.shape))
    return (
        clean * np.exp(0.15j * (i * np.cos(t) + j * np.sin(t))) + noise[0] + 1j * noise[1]
    ).astype(np.complex64)


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr("torchdiff.workflows.denoise.files.MOST_BYTES", 10**9)
    return ("--max-memory", "50G")


def test_a_series_is_taken_jointly_and_the_command_says_so(run, x, clean):
    said = run(
        "denoise",
        "in.nii",
        "-o",
        "a.nii",
        "--noise-map",
        "map.nii",
        "--report",
        "r.png",
        "--sidecar",
    )
    assert "on 10 volumes jointly (--volumes separate overrides)" in said and "Warning" not in said
    assert values("map.nii").shape == SHAPE and values("map.nii").mean() == pytest.approx(
        6, rel=0.1
    )
    assert json.loads(Path("a.json").read_text())["torchdiff"]["noise_estimate"] == "series"
    assert "jointly" not in run("denoise", "in.nii", "-o", "b.nii", "--volumes", "separate")
    assert error(values("a.nii"), clean) < 0.85 * error(values("b.nii"), clean)


def test_what_is_no_mr_series_stays_separate(x):
    for image, options in (
        (x[..., :2], {}),
        (x, {"preset": "ct"}),
        (x, {"method": "perona-malik"}),
    ):
        assert "jointly" not in td.denoise(image, details=True, **options).description
    assert "jointly" in td.denoise(x[..., :2], volumes="joint", details=True).description


def test_masks_and_the_rician_bias(x):
    inside = (ball(*SHAPE) > 50)[0, 0].numpy()
    plain, unbiased = (
        td.denoise(x, mask=inside, preset="mri-fast", sigma=6, rician=flag)
        for flag in (False, True)
    )
    np.testing.assert_array_equal(unbiased[~inside], x[~inside])
    expected = td.remove_rician_bias(torch.from_numpy(plain[inside])[None, None], 6.0, coils=1)[
        0, 0
    ]
    np.testing.assert_allclose(unbiased[inside], expected, atol=0.6)  # it filters once more


@pytest.mark.parametrize("flags", [(), ("--rician", "--mask", "mask.nii")])
def test_streaming_gives_the_same(run, x, streamed, flags):
    save_nifti("mask.nii", (ball(*SHAPE) > 50).float())
    run("denoise", "in.nii", "-o", "a.nii", "--noise-map", "ma.nii", *FAST, *flags)
    said = run(
        "denoise", "in.nii", "-o", "b.nii", "--noise-map", "mb.nii", *FAST, *flags, *streamed
    )
    assert "kept on disk" in said
    np.testing.assert_allclose(values("b.nii"), values("a.nii"), atol=1e-3)
    np.testing.assert_allclose(values("mb.nii"), values("ma.nii"), atol=1e-4)


def test_complex_data_has_no_bias(run, z, clean, streamed):
    save_nifti("z.nii", z)
    save_nifti("m.nii", np.abs(z))
    save_nifti("p.nii", np.round(np.angle(z) * 4096 / math.pi).astype(np.int16))
    run("denoise", "z.nii", "-o", "a.nii", *FAST)
    assert "a full turn is 819" in run("denoise", "m.nii", "--phase", "p.nii", "-o", "b.nii", *FAST)
    run("denoise", "m.nii", "-o", "c.nii", *FAST)
    run("denoise", "z.nii", "-o", "d.nii", *FAST, *streamed)
    run("denoise", "m.nii", "--phase", "p.nii", "-o", "e.nii", *FAST, *streamed)
    a, b, c, d, e = (values(f"{name}.nii") for name in "abcde")
    assert a.dtype == np.complex64 and error(np.abs(a), b) < 0.1
    assert error(a, d) < 1e-3 and error(b, e) < 1e-3
    assert error(td.denoise(nib.load("z.nii"), preset="mri-fast").dataobj, a) == 0
    faint = clean < 45
    assert abs(np.mean((b - clean)[faint])) < 0.4 * np.mean((c - clean)[faint])


def test_repeated_and_rescaled_volumes_are_named(x, clean):
    twice = td.denoise(x[..., [*range(10), 3]], preset="mri-fast", details=True)
    assert "not independent: 1 of them" in twice.notes[0]
    factors = np.array([1] * 9 + [10], np.float32)
    scaled = td.denoise(x * factors, preset="mri-fast", details=True)
    assert "differ in noise" in scaled.notes[0]
    assert error(scaled.image / factors, clean) < 0.5 * error(x, clean)


def test_volumes_that_show_different_things_are_filtered_one_by_one(run, streamed):
    head = coarse_head()[..., 12:52, 14:60, 20:36]
    x = torch.cat([head.roll((3 * k, 5 * k), (2, 3)) for k in range(4)], 1)
    save_nifti("in.nii", last(x + 3 * noise_like(x)))
    run("denoise", "in.nii", "-o", "apart.nii", *FAST, "--volumes", "separate")
    for flags in ((), streamed):
        assert "one by one" in run("denoise", "in.nii", "-o", "a.nii", "--overwrite", *FAST, *flags)
        np.testing.assert_array_equal(values("a.nii"), values("apart.nii"))
    assert "may lose detail" in run("denoise", "in.nii", "-o", "b.nii", *FAST, "--volumes", "joint")


@pytest.mark.parametrize("flags", [("--volumes", "separate"), ("--coupled",)])
def test_each_volume_has_a_map_when_not_joint(run, x, flags):
    run("denoise", "in.nii", "-o", "a.nii", "--noise-map", "map.nii", *FAST, *flags)
    assert values("map.nii").shape == x.shape and values("map.nii").mean() == pytest.approx(
        6, rel=0.2
    )


def test_a_stored_joint_layer(run, x):
    td.save(td.JointDiffusion(td.PeronaMalik(), strength=0.8), "joint.json")
    run("denoise", "in.nii", "-o", "a.nii", "--layer", "joint.json")
    scan = td.io.read("in.nii")
    expected = td.load("joint.json")(scan.image.transpose(0, 1), spacing=scan.spacing)
    np.testing.assert_allclose(values("a.nii"), last(expected), atol=1e-3)


def test_refusals(refused, x, z):
    save_nifti("one.nii", x[..., 0])
    save_nifti("z.nii", z)
    start = ("denoise", "-o", "out.nii")
    assert "needs a series" in refused(*start, "one.nii", "--volumes", "joint")
    assert "--coupled" in refused(*start, "in.nii", "--volumes", "joint", "--coupled")
    assert "no Rician bias" in refused(*start, "z.nii", "--rician")
    assert "one.nii" in refused(*start, "in.nii", "--phase", "one.nii")
    assert "has its own" in refused(*start, "z.nii", "--phase", "in.nii")
    assert "in.nii" in refused(*start, "in.nii", "--noise-map", "in.nii", "--overwrite")
    assert "out.nii" in refused(*start, "in.nii", "--noise-map", "out.nii")
