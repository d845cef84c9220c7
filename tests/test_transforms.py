import pickle
import subprocess
import sys

import monai
import numpy as np
import pytest
import torch
import torchio

import torchdiff as td
from tests.helpers import OBLIQUE, close, noisy_ball, rms, save_nifti
from torchdiff.transforms import AcquisitionGrid, Diffuse, DiffuseDict, DiffuseSubject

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


def meta_image():
    return monai.data.MetaTensor(X[0], affine=torch.from_numpy(OBLIQUE))


def test_a_dataset_caches_the_result():
    calls, layer = [], td.PeronaMalik()
    layer.register_forward_hook(lambda *_: calls.append(1))
    steps = monai.transforms.Compose([DiffuseDict("image", layer)])
    data = monai.data.CacheDataset([{"image": meta_image()}], steps, progress=False)
    close(data[0]["image"].as_tensor(), data[0]["image"].as_tensor(), 0)
    assert len(calls) == 1


def test_the_inverse_undoes_upsampling_and_passes_over_denoising():
    up = td.ReverseDiffusion(factor=(1, 2, 3), iterations=1)
    steps = monai.transforms.Compose(
        [
            monai.transforms.SpatialPadd("image", 16),
            DiffuseDict("image", LAYER),
            DiffuseDict("image", up),
        ]
    )
    sample = steps({"image": meta_image()})
    back = steps.inverse(sample)["image"]
    assert back.shape == X.shape[1:] and not back.applied_operations
    np.testing.assert_allclose(back.affine, OBLIQUE, atol=1e-6)
    alone = Diffuse(up)
    close(alone.inverse(alone(meta_image())).as_tensor(), X[0], 1e-3)

    sample = steps({"image": meta_image()})
    sample["labels"] = (sample["image"] > 120).float()
    labels = monai.transforms.Invertd("labels", steps, "image")(sample)["labels"]
    assert labels.shape == X.shape[1:] and set(labels.unique().tolist()) == {0, 1}


def test_a_layers_own_spacing_and_a_guide():
    layer, other = td.PeronaMalik(spacing=1), torch.rand(1, 12, 15, 9)
    sample = DiffuseDict("pet", layer, guide="ct")({"pet": other, "ct": meta_image()})
    close(sample["pet"], layer(other[None], guide=X)[0], 0)
    close(Diffuse(layer)(meta_image()).as_tensor(), layer(X)[0], 0)


def test_torchio_chooses_among_transforms_and_inverts_the_others():
    subject = torchio.Subject(t1=torchio.ScalarImage(tensor=X[0], affine=OBLIQUE))
    steps = torchio.Compose([torchio.OneOf([DiffuseSubject(LAYER)]), torchio.Flip(0)])
    close(steps(subject).apply_inverse_transform().t1.data, expected(), 1e-3)
    assert torch.equal(DiffuseSubject(LAYER, exclude=["t1"])(subject).t1.data, X[0])


def test_neither_library_is_needed():
    code = """
import sys; sys.modules["monai"] = sys.modules["torchio"] = None
import numpy, torchdiff as td
from torchdiff.transforms import DiffuseDict, DiffuseSubject
x = numpy.random.default_rng(0).normal(size=(1, 20, 20))
assert DiffuseDict("a", td.PeronaMalik(backend="shift"))({"a": x})["a"].std() < 0.6
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_flipped_array_is_taken():
    flipped = np.flip(X[0].numpy(), 1)
    np.testing.assert_array_equal(Diffuse(LAYER)(flipped), Diffuse(LAYER)(flipped.copy()))


def upsampling(*factor, **options):
    return DiffuseSubject(td.LearnedUpsampling(factor=factor), **options)


@pytest.mark.parametrize("by_history", [False, True])
def test_torchio_takes_a_prediction_back_through_whatever_was_applied(by_history):
    torch.manual_seed(0)
    steps = [upsampling(1, 1, 2, p=0.5), torchio.Pad(2), upsampling(2, 1, 1, p=0.5)]
    steps = torchio.Compose(steps)
    subject = torchio.Subject(t1=torchio.ScalarImage(tensor=X[0], affine=OBLIQUE))
    shapes = set()
    for _ in range(10):
        fine = pickle.loads(pickle.dumps(steps(subject)))
        shapes.add(fine.t1.spatial_shape)
        labels = 7 * (fine.t1.data > 120).short()
        fine.add_image(torchio.LabelMap(tensor=labels, affine=fine.t1.affine), "found")
        back = fine.apply_inverse_transform() if by_history else steps.inverse()(fine)
        close(back.t1.data, X[0], 0.01)
        np.testing.assert_allclose(back.found.affine, OBLIQUE, atol=1e-5)
        assert back.found.shape == X.shape[1:] and set(back.found.data.unique().tolist()) == {0, 7}
    assert len(shapes) == 4


def test_torchio_inverts_a_bare_image_and_repeats_a_history():
    steps = torchio.Compose([upsampling(1, 1, 2), upsampling(2, 1, 1)])
    image = torchio.ScalarImage(tensor=X[0], affine=OBLIQUE)
    close(steps.inverse()(steps(image)).data, X[0], 0.01)
    fine = steps(subject := torchio.Subject(t1=image))
    close(fine.get_composed_history()(subject).t1.data, fine.t1.data, 0)


def zero_filled():
    spectrum = torch.fft.fftshift(torch.fft.fft2(noisy_ball(33, 35, 24), dim=(2, 3)), (2, 3))
    spectrum = torch.nn.functional.pad(spectrum, (0, 0, 18, 17, 17, 16))
    return 4 * torch.fft.ifft2(torch.fft.ifftshift(spectrum, (2, 3)), dim=(2, 3)).abs()[0]


@pytest.mark.parametrize("step", [1.0, 2.0, 4.0])
def test_a_zero_filled_scan_gets_what_the_command_gives(step):
    x, affine = zero_filled(), np.diag([0.5, 0.5, step, 1])
    outcome = td.denoise(x[0], (0.5, 0.5, step), preset="mri-fast", details=True)
    assert "grid" in outcome.description
    layer = AcquisitionGrid(td.pretrained("mri-fast"))
    image = monai.data.MetaTensor(x, affine=torch.from_numpy(affine))
    close(Diffuse(layer)(image).as_tensor()[0], outcome.image, 0.01)
    image = torchio.ScalarImage(tensor=x, affine=affine)
    close(DiffuseSubject(layer)(image).data[0], outcome.image, 0.01)


def test_a_scan_goes_to_its_acquisition_grid_and_back():
    x, transform = zero_filled(), Diffuse(AcquisitionGrid())
    small = transform(monai.data.MetaTensor(x))
    np.testing.assert_allclose(small.shape[1:], (33, 35, 24), atol=2)
    np.testing.assert_allclose(np.array(small.pixdim.tolist()) * small.shape[1:], x.shape[1:])
    back = transform.inverse(small)
    assert rms(back.as_tensor() - x) < 2 and np.allclose(back.affine, np.eye(4))
    close(transform(X[0]), X[0], 0)
