import numpy as np
import pytest
import torch
from scipy import stats

import torchdiff as td
from tests.helpers import brain
from torchdiff.measure.noise import rician


def magnitude(signal, sigma, coils, seed=0):
    noise = sigma * np.random.default_rng(seed).standard_normal((2 * coils, *signal.shape))
    noise[0] += signal
    return np.sqrt(np.square(noise).sum(0)).astype(np.float32)


@pytest.mark.parametrize("coils", [1, 8, 64])
def test_it_inverts_the_mean_of_the_law(coils):
    signals = np.array([0.3, 1, 2, 5, 30])
    laws = [stats.ncx2(2 * coils, each**2) for each in signals]
    means = [law.expect(np.sqrt, lb=law.ppf(1e-12), ub=law.isf(1e-12)) for law in laws]
    y = 1e-3 * torch.tensor(means)[None, None]
    found = td.remove_rician_bias(y, 1e-3, coils=coils)
    np.testing.assert_allclose(found[0, 0], 1e-3 * signals, rtol=1e-3)
    torch.testing.assert_close(
        rician.mean_magnitude(found, torch.tensor(1e-3), coils), y, rtol=1e-4, atol=0
    )


def test_gradients_reach_the_image_and_a_map_and_are_finite_at_the_floor():
    y = torch.tensor([[[3.0, 5.1, 9.3, 60.0]]], dtype=torch.float64, requires_grad=True)
    sigma = torch.full_like(y, 2.0).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: td.remove_rician_bias(a, b, coils=1), (y, sigma))
    y = torch.tensor([[[0.0, 1.0, torch.nan, 7.0]]], requires_grad=True)
    result = td.remove_rician_bias(y, torch.tensor([[[0.0, 2, 2, 0]]]), coils=4)
    result.nansum().backward()
    assert y.grad.isfinite().all() and result[0, 0, [0, 1, 3]].tolist() == [0, 0, 7]


@pytest.mark.parametrize(("coils", "sigma"), [(1, 10.0), (8, 10.0), (1, None), (8, None)])
def test_a_series_loses_its_floor_whether_its_noise_is_given_or_estimated(coils, sigma):
    signals = np.array([200.0, 200, 100, 50, 30, 30, 20, 20, 20, 20])
    x = magnitude(signals * np.ones((28, 28, 8, 1)), 10, coils)
    found = td.denoise(x, sigma=sigma, rician=True, coils=coils, preset="mri-fast")
    np.testing.assert_allclose(found.mean((0, 1, 2)), signals, atol=2)


def test_an_earlier_pinned_preset_keeps_its_formula_unless_coils_are_given():
    x, options = (
        magnitude(np.full((24, 24, 12), 10.0), 10, 1),
        {"preset": "mri-fast@3", "sigma": 10},
    )
    plain = torch.from_numpy(td.denoise(x, **options))[None, None]
    for coils in (None, 1):
        found = td.denoise(x, rician=True, coils=coils, **options)
        np.testing.assert_array_equal(found, td.remove_rician_bias(plain, 10, coils=coils)[0, 0])
    with pytest.raises(ValueError, match="give both"):
        td.denoise(x, coils=8)


@pytest.mark.parametrize(("signal", "is_said"), [(15, True), (90, False)])
def test_a_series_near_the_floor_draws_a_note(signal, is_said):
    x = magnitude(np.array([200.0] + [signal] * 7) * np.ones((24, 24, 8, 1)), 10, 1)
    notes = td.denoise(x, preset="mri-fast", details=True).notes
    assert any("rician=True removes it" in note for note in notes) == is_said


def test_ct_is_refused_even_if_little_of_it_is_negative():
    scan = td.io.Scan(40 + 10 * torch.randn(1, 1, 16, 16, 8), modality="CT")
    with pytest.raises(ValueError, match="only MR has a Rician bias"):
        td.denoise(scan, rician=True)


@pytest.mark.parametrize("volumes", [1, 4])
def test_keeping_noise_does_not_bring_the_bias_back(volumes):
    x = magnitude(np.full((24, 24, 12, volumes), 20.0), 10, 1)
    found = td.denoise(x, sigma=10, rician=True, keep_noise=1, preset="mri-fast")
    assert found.mean() == pytest.approx(20, abs=0.5) and x.mean() > 22.4
    assert found.std() == pytest.approx(x.std(), rel=0.05)


def test_dark_tissue_of_one_volume_survives_many_coils():
    clean = (brain()[0, 0, :48, :48, :16].numpy() - 60).clip(0)
    found = td.denoise(magnitude(clean, 5, 32), rician=True, coils=32, preset="mri-fast")
    dark = (clean > 20) & (clean < 50)
    assert found[dark].mean() > 0.85 * clean[dark].mean()


def test_the_sigma_that_is_reported_is_that_of_the_floor():
    x = magnitude(np.array([100.0] + [12] * 9) * np.ones((24, 24, 8, 1)), 10, 1)
    outcome = td.denoise(x, rician=True, preset="mri-fast", details=True)
    assert np.median(outcome.sigma) == pytest.approx(10, rel=0.1)
