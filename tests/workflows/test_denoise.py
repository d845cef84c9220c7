"""`td.denoise` gives what the command writes, as the kind of image that it was given."""

import json
import logging
import math
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch

import torchdiff as td
from tests.helpers import OBLIQUE, ball, coarse_head, noisy_ball, save_nifti, save_series

SHAPE, SPACING = (30, 35, 24), (0.9, 1.1, 1.4)
QUICK = td.PeronaMalik(kappa=9.0)


def written(run, *words):
    run("denoise", *words, "-o", "out.nii", "--overwrite")
    return nib.load("out.nii")


def same(a, b):
    np.testing.assert_array_equal(np.asarray(a), np.asarray(b))


@pytest.fixture
def x():
    return noisy_ball(*SHAPE)[0, 0].numpy()


@pytest.mark.parametrize("volumes", [(), (3,)])
def test_every_kind_equals_the_command_on_a_nifti_file(run, volumes):
    data = noisy_ball(*SHAPE, *volumes)[0, 0].numpy().astype(np.int16)
    image = nib.Nifti1Image(data, OBLIQUE)
    image.header.set_slope_inter(0.3, 7.0)
    image.to_filename("in.nii.gz")
    expected, source = written(run, "in.nii.gz"), nib.load("in.nii.gz")

    result = td.denoise(source)
    same(result.dataobj, expected.dataobj)
    result.to_filename("ours.nii")
    assert Path("ours.nii").read_bytes() == Path("out.nii").read_bytes()
    for scan in (td.denoise(td.io.read("in.nii.gz")), td.denoise("in.nii.gz")):
        same(scan.image, td.io.read("out.nii").image)
    spacing = td.io.read("in.nii.gz").spacing
    same(td.denoise(source.get_fdata(), spacing), expected.dataobj)
    same(td.denoise(torch.from_numpy(source.get_fdata()), spacing), expected.dataobj)


def test_it_equals_the_command_on_a_ct_series(run, tmp_path, x):
    stored = np.where(ball(*SHAPE)[0, 0] > 50, x + 900, x - 20).astype(np.int16)[..., :9]
    save_series(tmp_path / "ct", stored, OBLIQUE @ np.diag([1, 1, 3, 1]))
    expected = written(run, "ct")
    outcome = td.denoise(td.io.read("ct"), details=True)
    same(outcome.image.image[0, 0], expected.dataobj)
    assert outcome.description == "preset ct (the modality is CT)"
    assert outcome.spacing[2] == math.inf
    td.io.write(outcome.image, "derived")  # it still knows its series
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames("ct"))
    same(sitk.GetArrayFromImage(td.denoise(image)).T, expected.dataobj)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--preset mri-fast --strength 0.8 --rician",
            {"preset": "mri-fast", "strength": 0.8, "rician": True},
        ),
        ("--method adaptive --dimensions 2", {"method": "adaptive", "dimensions": 2}),
        ("--method implicit --noise local", {"method": "implicit", "noise": "local"}),
        ("--layer layer.json --sigma 4", {"layer": "layer.json", "sigma": 4}),
        ("--kappa 9 --dtype same", {"layer": QUICK, "dtype": "same"}),
        ("--kappa 9 --mask mask.nii", {"layer": QUICK, "mask": "mask.nii"}),
        ("--kappa 9 --tune", {"layer": QUICK, "tune": True}),
        ("--coupled", {"coupled": True}),
    ],
)
def test_options_mean_what_the_flags_do(run, flags, options):
    save_nifti("in.nii", noisy_ball(20, 22, 12, 2).short())
    save_nifti("mask.nii", (ball(20, 22, 12) > 50).byte())
    td.save(td.PeronaMalik(iterations=2), "layer.json")
    expected, result = (
        written(run, "in.nii", *flags.split()),
        td.denoise(nib.load("in.nii"), **options),
    )
    same(result.dataobj, expected.dataobj)
    assert result.get_data_dtype() == expected.get_data_dtype()
    assert repr(QUICK) == repr(td.PeronaMalik(kappa=9.0))


def test_a_nibabel_images_sidecar_counts_as_for_the_command(tmp_path, x):
    (tmp_path / "in.json").write_text(json.dumps({"Modality": "PT"}))
    image = nib.load(save_nifti(tmp_path / "in.nii", x))
    assert "pet (the modality is PT)" in td.denoise(image, details=True).description


def test_the_outcome_has_the_noise_and_the_layer_that_ran(x):
    series = np.stack([x, 3 * x], -1)
    outcome = td.denoise(series, SPACING, strength=1.2, details=True)
    assert outcome.sigma == pytest.approx((5, 15), rel=0.1)
    assert outcome.noise.shape == series.shape
    assert np.median(outcome.noise, (0, 1, 2)) == pytest.approx((5, 15), rel=0.1)
    again = outcome.layer(torch.from_numpy(x)[None, None], spacing=outcome.spacing)
    same(again[0, 0], outcome.image[..., 0])


def test_a_given_spacing_steers_the_filter_and_leaves_the_geometry(x):
    outcome = td.denoise(nib.Nifti1Image(x, OBLIQUE), (1, 5, 1), layer=QUICK, details=True)
    assert outcome.spacing == (1, math.inf, 1)
    same(outcome.image.affine, OBLIQUE)
    same(td.denoise(x, outcome.spacing, layer=QUICK), outcome.image.dataobj)


def test_it_prints_nothing_and_logs_its_choices_and_warnings(caplog, capsys):
    clean, counts = td.phantoms.add_noise(coarse_head(), 0.3, seed=0)[0, 0], []
    with caplog.at_level(logging.INFO, "torchdiff"):
        outcome = td.denoise(clean, details=True, progress=lambda *count: counts.append(count))
    assert capsys.readouterr().out == ""
    assert "Filter: preset mri (no sign of CT), in 3-D" in caplog.messages
    (note,) = outcome.notes
    assert "already clean" in note and ("torchdiff", logging.WARNING, note) in caplog.record_tuples
    assert counts == [("volume", 0, 1), ("volume", 1, 1)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "mr"}, "choose from mri, ct"),
        ({"method": "curvy"}, "choose from perona-malik"),
        ({"preset": "mri", "layer": QUICK}, "preset= and layer= each set up"),
        ({"layer": td.CorrelationWavelet()}, "denoise_pair"),
        ({"layer": td.ReverseDiffusion()}, "upsample"),
        ({"layer": torch.nn.Identity()}, "give a torchdiff layer"),
        ({"layer": QUICK, "sigma": 2}, "sigma= has no effect"),
        ({"sigma": 2, "noise": "white"}, "keep one"),
        ({"sigma": np.ones((3, 4, 5))}, "differ in shape"),
        ({"sigma": 0}, "out of range"),
        ({"strength": -1}, "out of range"),
        ({"noise": "pink"}, "choose from white"),
        ({"dimensions": 4}, "use 2, 3 or None"),
        ({"dtype": "int8"}, "choose from float32"),
        ({"device": "nowhere"}, 'use device="cpu"'),
        ({"coupled": True}, "needs channels"),
        ({"spacing": (1, 1)}, "one positive number per axis"),
        ({"mask": np.ones((3, 4, 5))}, "differ in shape"),
        ({"mask": np.zeros(SHAPE)}, "zero everywhere"),
    ],
)
def test_bad_options_are_named_as_arguments(x, options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        td.denoise(x, **options)
    assert "--" not in str(caught.value)


def test_a_layer_of_the_users_own_works(x):
    class Halving(td.PeronaMalik):
        def forward(self, x, **call):
            return x / 2

    same(td.denoise(x, layer=Halving()), x / 2)
