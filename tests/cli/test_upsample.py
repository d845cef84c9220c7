import itertools
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchdiff as td
from tests.helpers import OBLIQUE, close, load_nifti, noisy_ball, save_nifti

UPSAMPLE, SHAPE = ("upsample", "in.nii", "-o", "out.nii"), (12, 15, 9)


@pytest.fixture
def x(tmp_path):
    image = noisy_ball(*SHAPE)
    save_nifti(tmp_path / "in.nii", image, OBLIQUE @ np.diag([1, 1, 2, 1]))
    return image


def corners(affine, shape):
    return nib.affines.apply_affine(
        affine, list(itertools.product(*[(-0.5, n - 0.5) for n in shape[:3]]))
    )


@pytest.mark.parametrize(
    ("flags", "factors"),
    [
        ("--factor 2", (2, 2, 2)),
        ("--factor 1 1 3", (1, 1, 3)),
        ("--factor=4,1,2", (4, 1, 2)),
        ("--isotropic", (1, 1, 3)),
    ],
)
@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 2), (0, 0)])
def test_covers_the_same_field_of_view(run, flags, factors, codes):
    x = noisy_ball(*SHAPE)
    image = nib.Nifti1Image(x[0, 0].numpy(), None)
    image.set_qform(OBLIQUE @ np.diag([1, 1, 2, 1]) + np.eye(4, k=3), codes[0])
    image.set_sform(OBLIQUE @ np.diag([1, 1, 2, 1]), codes[1])
    nib.Nifti1Image(image.dataobj, None, image.header).to_filename("in.nii")
    run("upsample", *flags.split(), "in.nii", "-o", "out.nii")
    before, after = nib.load("in.nii").header, nib.load("out.nii").header
    assert (after["qform_code"], after["sform_code"]) == codes
    for form in ("get_best_affine", "get_qform"):
        old, new = (corners(getattr(h, form)(), h.get_data_shape()) for h in (before, after))
        np.testing.assert_allclose(new, old, atol=1e-4)
    close(torch.nn.functional.avg_pool3d(load_nifti("out.nii"), factors), x, 1e-3)


def test_a_tolerance_gives_the_papers_method(run, x):
    run(*UPSAMPLE, "--factor", 2, "--tolerance", 0.001, "--report", "report.png")
    close(load_nifti("out.nii"), td.ReverseDiffusion()(x), 1e-3)
    assert imread("report.png").std() > 0.1


def test_warns_of_gaps_between_slices(run, x):
    assert "gaps" not in run(*UPSAMPLE, "--isotropic")
    Path("in.json").write_text('{"SliceThickness": 2}')
    assert "2 mm thick but 2.8 mm apart" in run(*UPSAMPLE, "--isotropic", "--overwrite")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--factor 1.5", "whole numbers"),
        ("--factor 1 0 2", "whole numbers"),
        ("--factor -2", "whole numbers"),
        ("--factor 2 2", "2 numbers for 3 axes"),
        ("--factor 5000", "use a smaller factor"),
        ("", "either --factor or --isotropic"),
    ],
)
def test_bad_factors(refused, x, flags, message):
    assert message in refused(*UPSAMPLE, *flags.split())
