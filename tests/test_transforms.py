import monai
import numpy as np
import pytest
import torch
import torchio

import torchdiff as td
from tests.helpers import OBLIQUE, close, noisy_ball, save_nifti
from torchdiff.transforms import Diffuse, DiffuseDict, DiffuseSubject

X, LAYER = noisy_ball(12, 15, 9), td.PeronaMalik(learn=True)
FINER = OBLIQUE @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])


def expected():
    return LAYER(X, spacing=(0.9, 1.1, 1.4))[0].detach()


def test_monai_pipeline(tmp_path):
    path = save_nifti(tmp_path / "a.nii", X)
    load = monai.transforms.LoadImaged(["image", "label"], ensure_channel_first=True)
    sample = monai.transforms.Compose([load, DiffuseDict("image", LAYER)])(
        {"image": path, "label": path}
    )
    close(sample["image"].as_tensor(), expected(), 1e-3)
    close(sample["label"].as_tensor(), X[0], 0)
    assert sample["image"].meta["filename_or_obj"] == str(path)
    finer = Diffuse(td.ReverseDiffusion(factor=(1, 1, 2)))(sample["label"])
    np.testing.assert_allclose(finer.affine, FINER, atol=1e-5)
    np.testing.assert_allclose(sample["label"].affine, OBLIQUE, atol=1e-5)
    with pytest.raises(KeyError, match="no 'scan'"):
        DiffuseDict("scan", LAYER)(sample)


def test_plain_arrays_and_meta_tensors_in_a_network():
    np.testing.assert_allclose(Diffuse(LAYER)(X[0].numpy()), LAYER(X)[0].detach(), atol=1e-3)
    LAYER(monai.data.MetaTensor(X)).sum().backward()
    assert LAYER.raw_kappa.grad.isfinite()


def test_torchio_pipeline():
    labels = (X[0] > 120).long()
    subject = torchio.Subject(
        t1=torchio.ScalarImage(tensor=X[0], affine=OBLIQUE),
        seg=torchio.LabelMap(tensor=labels, affine=OBLIQUE),
    )
    result = torchio.Compose([DiffuseSubject(LAYER)])(subject)
    close(result.t1.data, expected(), 1e-3)
    assert torch.equal(result.seg.data, labels) and torch.equal(subject.t1.data, X[0])
    finer = DiffuseSubject(td.ReverseDiffusion(factor=(1, 1, 2)))(subject.t1)
    np.testing.assert_allclose(finer.affine, FINER, atol=1e-5)
