import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch

import torchdiff as td
from tests.helpers import (
    OBLIQUE,
    ball,
    brain,
    close,
    itk_affine,
    load_nifti,
    noisy_ball,
    randn,
    save_nifti,
)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--factor 2", {"factor": 2}),
        ("--factor 1 3 2 --tolerance 0.1", {"factor": (1, 3, 2), "tolerance": 0.1}),
        ("--isotropic --iterations 2", {"isotropic": True, "iterations": 2}),
    ],
)
def test_it_equals_the_command_in_values_and_geometry(run, flags, options):
    save_nifti("in.nii", noisy_ball(12, 15, 9), OBLIQUE @ np.diag([1, 1, 2, 1]))
    run("upsample", "in.nii", "-o", "out.nii", *flags.split())
    expected = nib.load("out.nii")
    result = td.upsample(nib.load("in.nii"), **options)
    np.testing.assert_array_equal(result.dataobj, expected.dataobj)
    np.testing.assert_allclose(result.affine, expected.affine, atol=1e-5)
    assert result.header.get_zooms() == expected.header.get_zooms()
    result = td.upsample(sitk.ReadImage("in.nii"), **options)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(result).T, expected.dataobj)
    np.testing.assert_allclose(itk_affine(result), expected.affine, atol=1e-5)


def test_the_outcome_gives_an_array_its_new_spacing():
    outcome = td.upsample(np.ones((4, 5, 3, 2)), isotropic=True, spacing=(1, 1, 3), details=True)
    assert outcome.image.shape == (4, 5, 9, 2) and outcome.spacing == pytest.approx((1, 1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either factor= or isotropic=True"),
        ({"factor": 1.5}, "whole number"),
        ({"factor": (2, 2)}, "2 numbers for 3 axes"),
        ({"factor": 2, "start": "cubic"}, "choose from smooth"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        td.upsample(np.ones((4, 5, 3)), **options)


@pytest.fixture
def thick(tmp_path):
    x = torch.nn.functional.avg_pool3d(brain()[..., :40, :42, :], (1, 1, 3))
    x = torch.cat([x, x.flip(4), x, x.flip(4)], 4)
    x = x + 3 * randn(*x.shape).float()
    save_nifti(tmp_path / "in.nii", x, np.diag([1, 1, 4.6, 1]))
    return x


def test_any_ratio_covers_the_field_of_view_and_obeys_the_sidecars_thickness(run, thick):
    Path("in.json").write_text('{"SliceThickness": 3.68, "EchoTime": 0.1}')
    assert "gaps" in run("upsample", "in.nii", "-o", "out.nii", "--voxel-size", 1)
    result = nib.load("out.nii")
    assert result.shape == (40, 42, 276) and result.affine[2, 3] == pytest.approx(-1.8)
    layer = td.LearnedUpsampling(thickness=0.8)
    close(layer.reduce(load_nifti("out.nii"), thick.shape[2:]), thick, 1e-2)
    assert json.loads(Path("out.json").read_text()) == {"EchoTime": 0.1}
    same = td.upsample(thick[0, 0], voxel_size=1, spacing=(1, 1, 4.6), thickness=3.68)
    close(same, load_nifti("out.nii")[0, 0], 1e-2)


def test_the_papers_flags_give_the_papers_method(thick):
    smooth = td.ReverseDiffusion(factor=(1, 1, 2), start="smooth", iterations=1, rate=0.25)
    close(td.upsample(thick[0, 0], (1, 1, 2), start="smooth"), smooth(thick)[0, 0], 0)
    with pytest.raises(ValueError, match="keep one kind"):
        td.upsample(thick[0, 0], voxel_size=0.5, start="smooth")


def test_denoising_comes_first(thick):
    call = {"isotropic": True, "spacing": (1, 1, 4)}
    expected = td.upsample(td.denoise(thick[0, 0], (1, 1, 4)), **call)
    close(td.upsample(thick[0, 0], denoise=True, **call), expected, 0)


@pytest.mark.parametrize(
    "flags",
    ["--voxel-size 1", "--factor 1 1 3 --denoise", "--factor 3 1 1", "--isotropic --thickness 6"],
)
def test_slabs_give_the_result_of_the_whole(run, thick, flags):
    line = ("upsample", *flags.split(), "in.nii", "--sidecar", "-o")
    run(*line, "whole.nii")
    assert "slabs of" in run(*line, "slabs.nii", slabs=3)
    close(load_nifti("slabs.nii"), load_nifti("whole.nii"), 0.05)
    assert nib.load("slabs.nii").header == nib.load("whole.nii").header
    assert Path("slabs.json").read_text() == Path("whole.json").read_text()


def test_a_cohort_is_upsampled_and_a_label_map_is_refused_by_name(run, refused, thick):
    Path("in").mkdir()
    Path("in.nii").rename("in/scan.nii")
    save_nifti("in/labels.nii", (ball(20, 22, 8) // 70).byte(), np.diag([1, 1, 3, 1]))
    assert "labels.nii is a label map" in refused(
        "upsample", "in/labels.nii", "-o", "a.nii", "--isotropic"
    )
    output = run("upsample", "in", "--output-dir", "out", "--isotropic", code=1)
    assert "1 upsampled" in output and "1 failed" in output
    assert nib.load("out/scan.nii").shape == (40, 42, 300)


@pytest.mark.slow
def test_tuning_learns_a_strange_texture_and_keeps_the_preset_where_it_cannot():
    place = torch.arange(64.0)
    waves = torch.sin(1.9 * place[:, None, None] + 0.8 * place[:, None] + torch.arange(12.0))
    outcome = td.upsample(waves, (1, 1, 2), spacing=(1, 1, 2), tune=True, details=True)
    assert not outcome.notes and not torch.equal(outcome.layer.merge, td.LearnedUpsampling().merge)
    outcome = td.upsample(waves, (1, 1, 2), tune=True, details=True)
    assert "the preset is kept" in outcome.notes[0]


def test_the_transforms_have_an_inverse(thick):
    import torchio
    from monai.data import MetaTensor

    affine, layer = np.diag([1, 1, 4.6, 1]), td.LearnedUpsampling()
    forward = td.transforms.DiffuseDict("image", layer)
    sample = forward({"image": MetaTensor(thick[0], affine=affine)})
    assert sample["image"].shape == (1, 40, 42, 276)
    back = forward.inverse(sample)["image"]
    close(back.as_tensor(), thick[0], 1e-2)
    np.testing.assert_allclose(back.affine, affine, atol=1e-6)
    forward = td.transforms.DiffuseSubject(layer)
    subject = forward(torchio.Subject(t1=torchio.ScalarImage(tensor=thick[0], affine=affine)))
    assert subject.t1.spacing == pytest.approx((1, 1, 1))
    back = forward.inverse()(subject).t1
    close(back.data, thick[0], 1e-2)
    np.testing.assert_allclose(back.affine, affine, atol=1e-6)
