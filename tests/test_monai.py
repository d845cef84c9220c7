"""A filter in a whole MONAI pipeline."""

import math

import nibabel as nib
import numpy as np
import pytest
import torch
from monai import transforms as mt
from monai.data import CacheDataset, DataLoader, MetaTensor, decollate_batch, list_data_collate
from monai.inferers import sliding_window_inference
from torch import nn

import torchdiff as td
from tests.helpers import OBLIQUE, ball, close, noisy_ball, randn, rms, save_nifti
from torchdiff.transforms import MeasureNoise

KEYS, AFFINE = ["image", "label"], OBLIQUE @ np.diag([1, 1, 2, 1])


def test_from_files_to_a_saved_prediction(tmp_path):
    files = []
    for seed in range(2):
        shape = (40, 36 + seed, 14)
        image = noisy_ball(*shape, sigma=12, seed=seed) * (ball(*shape) > 50)  # skull-stripped
        parts = {"image": image, "label": (ball(*shape) > 130).float()}
        files.append(
            {k: save_nifti(tmp_path / f"{k}{seed}.nii", v, AFFINE) for k, v in parts.items()}
        )
    layer = td.PeronaMalik(learn="kappa")
    prepare = mt.Compose(
        [
            mt.LoadImaged(KEYS, ensure_channel_first=True),
            mt.Orientationd(KEYS, "RAS", labels=None),
            mt.Spacingd(KEYS, (1.0, 1.0, 2.0), mode=("bilinear", "nearest")),
            mt.NormalizeIntensityd("image", nonzero=True),
        ]
    )
    augment = [
        mt.RandScaleIntensityd("image", 0.2, prob=1),
        mt.RandShiftIntensityd("image", 0.1, prob=1),
        MeasureNoise("image", layer),
        mt.RandCropByPosNegLabeld(KEYS, "label", (16, 16, 12), pos=1, neg=0, num_samples=2),
        mt.RandRotate90d(KEYS, prob=0.7),
    ]
    steps = mt.Compose([prepare, *augment]).flatten().set_random_state(0)
    loader = DataLoader(CacheDataset(files, steps, progress=False), batch_size=2)
    model = nn.Sequential(layer, nn.Conv3d(1, 2, 1))
    optimiser = torch.optim.Adam(model.parameters(), 0.15)
    for _ in range(20):
        (batch,) = loader
        x, sigma = batch["image"], batch["image"].meta["torchdiff_noise"][..., 0]
        y = layer(x).as_tensor()
        close(y, layer(x.as_tensor(), spacing=(1, 1, 2), sigma=sigma), 1e-4)
        assert ((y - x.as_tensor()).flatten(1).std(1) > 0.4 * sigma[:, 0]).all()
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), batch["label"][:, 0].long()).backward()
        optimiser.step()

    batch = list_data_collate([prepare(files[1])])
    with torch.no_grad(), td.whole_scan(model, batch["image"]):
        batch["pred"] = sliding_window_inference(batch["image"], (24, 24, 12), 2, model)
    finish = [
        mt.Invertd("pred", prepare, "image", nearest_interp=False),
        mt.AsDiscreted("pred", argmax=True),
        mt.SaveImaged(
            "pred", output_dir=tmp_path, resample=False, separate_folder=False, print_log=False
        ),
    ]
    mt.Compose(finish)(decollate_batch(batch)[0])
    saved, label = (
        nib.load(tmp_path / "image1_trans.nii.gz"),
        nib.load(files[1]["label"]).get_fdata(),
    )
    np.testing.assert_allclose(saved.affine, AFFINE, atol=1e-4)
    inner = (ball(*label.shape) > 50)[0, 0].numpy()
    assert np.mean(saved.get_fdata()[inner] == label[inner]) > 0.95


@pytest.mark.parametrize("make", [td.PeronaMalik, lambda: td.pretrained("mri-fast")])
def test_windows_share_the_scans_noise_and_spacing(make):
    shape, layer = (72, 64, 20), make()
    x = ball(*shape) + torch.linspace(2, 12, 72)[:, None, None] * randn(*shape).float()
    scan = MetaTensor(x, affine=torch.tensor([1, 1, 2, 1.0]).diag())

    def windows():
        return sliding_window_inference(scan, (40, 40, 20), 2, layer, 0.4, "gaussian")

    with td.whole_scan(nn.Sequential(layer), scan):
        whole, together = layer(x), windows().as_tensor()
    assert rms(together - whole) < 0.05 * rms(whole - x) < rms(windows().as_tensor() - whole)
    if layer.traits.noise == "white":
        close(whole, layer(scan).as_tensor(), 1e-3)


def test_what_cannot_be_shared_is_named():
    with (
        pytest.warns(UserWarning, match="from each window"),
        td.whole_scan(td.AdaptiveDiffusion(), ball(9, 9)),
    ):
        pass
    with (
        pytest.raises(ValueError, match="one scan at a time"),
        td.whole_scan(td.PeronaMalik(), randn(2, 1, 9, 9)),
    ):
        pass


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_lightning_modules_take_each_samples_spacing():
    steps, x = [(1, 1, 1.0), (1, 1, 5.0)], noisy_ball(12, 14, 10)[0]
    samples = [
        {
            "image": MetaTensor(x, affine=torch.tensor([*row, 1]).diag()),
            "label": ball(12, 14, 10)[0],
        }
        for row in steps
    ]
    batch, module = (
        list_data_collate(samples),
        td.training.Supervised(td.PeronaMalik(learn="kappa")),
    )
    plain = {"image": torch.stack([x, x]), "target": torch.as_tensor(batch["label"])}
    loss = module.validation_step(batch).item()
    assert loss == pytest.approx(module.validation_step(plain | {"spacing": steps}).item())
    assert not math.isclose(loss, module.validation_step(plain).item(), rel_tol=0.05)
