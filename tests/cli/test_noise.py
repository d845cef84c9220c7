import json

import pytest

from tests.helpers import ball, save_nifti
from torchdiff.phantoms import add_noise


def test_reports_the_estimate_and_windows_that_hold_what_they_claim(run):
    truth = ball(90, 101, 5, outside=0.0)
    x = add_noise(truth, 6.0, kind="rician", seed=0)
    save_nifti("in.nii", x)
    (found,) = json.loads(run("noise", "in.nii", "--json"))["volumes"]
    assert found["sigma"] == pytest.approx(6, rel=0.06)
    for part, bright in (("background", False), ("tissue", True)):
        box = (
            ...,
            *[
                slice(c, c + n)
                for c, n in zip(found[part]["corner"], found[part]["size"], strict=True)
            ],
        )
        assert x[box].std().item() == pytest.approx(found[part]["sd"], rel=1e-4)
        assert ((truth[box] > 0) == bright).all()
    assert f"{found['sigma']:.4g} (robust estimate)" in run("noise", "in.nii")


def test_a_noise_free_image_has_no_windows(run):
    save_nifti("in.nii", ball(20, 20) * 0)
    assert "no window" in run("noise", "in.nii")
