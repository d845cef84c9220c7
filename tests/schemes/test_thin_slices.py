"""Learned upsampling keeps what was measured, and invents nothing."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchdiff as td
from tests.helpers import ball, brain, close, noisy_ball, randn, rms


def cubic(thick, shape):
    zoom = np.divide(shape[2:], thick.shape[2:])
    found = ndimage.zoom(thick[0, 0], zoom, order=3, mode="nearest", grid_mode=True)
    return torch.from_numpy(found)[None, None]


@given(
    st.floats(1.1, 6.5),
    st.floats(0.5, 1.5),
    st.sampled_from(["box", "gaussian"]),
    st.integers(0, 2),
    st.integers(1, 9),
)
def test_reducing_by_the_slice_profile_gives_the_input_back(ratio, thickness, profile, axis, count):
    x = randn(2, 1, 7, 6, count).movedim(4, axis + 2)
    factor = [ratio if other == axis else 1 for other in range(3)]
    layer = td.LearnedUpsampling(factor=factor, thickness=thickness, profile=profile)
    y = layer(x)
    assert y.shape[axis + 2] == int(count * ratio + 0.5)
    close(layer.reduce(y, x.shape[2:]), x, 1e-6)
    close(layer(3e-4 * x - 7), 3e-4 * y - 7, 1e-9)


@pytest.mark.parametrize("profile", ["box", "gaussian"])
def test_the_profile_has_the_width_that_it_is_given(profile):
    impulses = torch.eye(500, dtype=torch.float64).unsqueeze(1)
    weights = td.LearnedUpsampling(thickness=0.8, profile=profile).reduce(impulses, [5])[:, 0, 2]
    assert (weights > weights.max() / 2).sum() == 80
    close(weights @ torch.arange(500.0).double(), torch.tensor(249.5).double())


def test_whole_factors_keep_each_mean_and_the_range():
    x = ball(20, 22, 7, outside=0.0)
    y = td.LearnedUpsampling(factor=(1, 2, 4))(x)
    close(torch.nn.functional.avg_pool3d(y, (1, 2, 4)), x, 1e-3)
    assert y.min() == 0 and y.max() < 160.001


def test_by_default_the_voxels_become_cubes():
    y = td.LearnedUpsampling()(noisy_ball(12, 13, 5), spacing=(0.5, 0.5, 2.3))
    assert y.shape[2:] == (12, 13, 23)


@pytest.mark.parametrize("axis", range(3))
def test_it_is_ahead_of_cubic_and_of_the_polynomial_on_anatomy(axis):
    thin, factor = brain()[..., :68, :, :44], [4 if other == axis else 1 for other in range(3)]
    thick = torch.nn.functional.avg_pool3d(thin, factor)
    error = rms(td.LearnedUpsampling(factor=factor)(thick) - thin)
    assert error < 0.85 * rms(cubic(thick, thin.shape) - thin)
    assert error < rms(td.upsample(thick[0, 0], factor, start="smooth") - thin)


def test_noise_gains_no_structure_and_a_flat_image_stays_flat():
    layer, noise = td.LearnedUpsampling(factor=(1, 1, 4)), randn(1, 1, 64, 64, 12).float()
    y = layer(noise)
    assert rms(y) < 1.15
    for dim in (2, 3):
        neighbours = (y.narrow(dim, 1, 63) * y.narrow(dim, 0, 63)).mean() / y.var()
        assert abs(neighbours) < 0.03
    assert (td.LearnedUpsampling(factor=(1, 1, 4.6))(0 * noise + 3.3) == torch.tensor(3.3)).all()


def test_small_lesions_are_no_worse_than_by_cubic():
    thin, spots = brain()[..., :44].clone(), torch.zeros(71, 80, 44)
    for k, (row, column) in enumerate(np.ndindex(4, 5)):
        spots[10 + 15 * row, 10 + 15 * column, 10 + k] = (-1) ** k
    lesions = torch.from_numpy(ndimage.gaussian_filter(spots.numpy(), 1.3))
    thin += 60 * lesions / lesions.max()
    near, thick = (
        lesions.abs() > 0.02 * lesions.max(),
        torch.nn.functional.avg_pool3d(thin, (1, 1, 4)),
    )
    ours, theirs = td.LearnedUpsampling(factor=(1, 1, 4))(thick), cubic(thick, thin.shape)
    assert rms((ours - thin)[0, 0, near]) < rms((theirs - thin)[0, 0, near])


def test_pieces_give_the_values_and_gradients_of_the_whole(monkeypatch):
    layer, x = td.LearnedUpsampling(factor=(1, 1, 2.5), learn=True).double(), randn(2, 1, 9, 8, 6)
    found = []
    for piece in (10**6, 300):
        monkeypatch.setattr("torchdiff.schemes.thin_slices.run._PIECE", piece)
        y = layer(x.requires_grad_())
        found.append([y, *torch.autograd.grad(y, [x, *layer.parameters()], randn(*y.shape))])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": 0.5}, "would shrink"),
        ({"thickness": 3}, "at most 2"),
        ({"profile": "sinc"}, "box"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        td.LearnedUpsampling(**options)


@pytest.mark.parametrize("rows", [49, 62])
def test_bands_of_a_slice_give_the_whole(monkeypatch, rows):
    layer, x = td.LearnedUpsampling(factor=(1, 1, 3)).double(), randn(2, 1, rows, 6, 4)
    whole = layer(x.clone().requires_grad_())
    monkeypatch.setattr("torchdiff.schemes.thin_slices.run._BAND", 1)
    torch.testing.assert_close(layer(x), whole)
