import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import ball, brain, close, correlated_noise, noisy_ball, randn, rms
from torchdiff.measure.quantile import positive_quantile, quantile, streamed_quantile
from torchdiff.phantoms import add_noise


@pytest.mark.parametrize("shape", [(300, 331), (60, 71, 53)])
@pytest.mark.parametrize("percent", [3, 5, 9])
@pytest.mark.parametrize("background", [None, 0.0, math.nan])
def test_reads_rician_noise_in_tissue(shape, percent, background):
    clean, sigma = ball(*shape, outside=0.0), 1.6 * percent
    x = add_noise(clean, sigma, kind="rician", seed=0)
    x = x if background is None else x.where(clean > 0, background)
    assert td.estimate_noise(x).item() == pytest.approx(sigma, rel=0.04)


def test_ignores_ct_padding_and_clipped_air():
    body = ball(200, 231, outside=0.0) > 0
    x = (noisy_ball(200, 231, sigma=12) - 100).where(body, -1024.0)
    x[..., :8] = -3024
    assert td.estimate_noise(x).item() == pytest.approx(12, rel=0.04)


@pytest.mark.parametrize("shape", [(20000,), (150, 151), (150, 1, 151), (30, 31, 32)])
def test_reads_each_sample_and_channel_of_pure_noise(shape):
    sigma = torch.tensor([[1e-4, 1.0], [3.0, 1e5]]).double()
    x = add_noise(torch.zeros(2, 2, *shape).double(), sigma, seed=0)
    close(td.estimate_noise(x) / sigma, torch.ones_like(sigma), 0.05)


def test_a_mask_selects_the_region():
    x = torch.cat([randn(1, 1, 100, 100), 10 * randn(1, 1, 100, 100)], 3)
    assert td.estimate_noise(x, mask=torch.arange(200) >= 100).item() == pytest.approx(10, rel=0.06)


@pytest.mark.parametrize("method", ["wavelet", "window"])
def test_is_zero_without_noise(method):
    for x in (
        torch.full((1, 1, 20, 20), 7.0),
        torch.ones(1, 1, 1),
        torch.full((1, 1, 9), math.nan),
    ):
        assert td.estimate_noise(x, method=method).item() == 0
    assert td.estimate_noise(ball(80, 90)).item() == 0


def test_the_window_figure_reads_low_but_follows_the_noise():
    for sigma in (2.0, 8.0):
        x = add_noise(ball(128, 140, outside=0.0), sigma, kind="rician", seed=0)
        assert 0.6 < td.estimate_noise(x, method="window").item() / sigma < 0.95


def test_removing_the_rician_bias_recovers_the_signal():
    mean = add_noise(torch.full((1, 1, 400_000), 30.0), 10.0, kind="rician", seed=0).mean(2, True)
    assert mean > 31.5
    assert td.remove_rician_bias(mean, 10.0).item() == pytest.approx(30, abs=0.15)


def test_removing_the_bias_has_finite_gradients_and_keeps_nan():
    y = torch.tensor([[[0.0, 3.0, 5.0, math.nan]]], requires_grad=True)
    result = td.remove_rician_bias(y, 3.0)
    close(result, torch.tensor([[[0.0, 0.0, 4.0, math.nan]]]))
    assert torch.autograd.grad(result, y, torch.ones_like(y))[0].isfinite().all()


@given(st.floats(0, 1), st.integers(1, 50))
def test_both_quantile_paths_match_torch(q, count):
    values, selected = randn(50, seed=count), torch.arange(50) < count
    close(quantile(values, selected, q), values[:count].quantile(q))
    traced = torch.vmap(lambda v: quantile(v, selected, q))(values[None])[0]
    close(traced, values[:count].quantile(q))


@pytest.mark.parametrize("widths", [0.7, 0.5, (0.7, 0.7, 0)])
@pytest.mark.parametrize("sigma", [7.0, 20.0])
def test_correlated_noise_is_read_in_full(widths, sigma):
    x = brain() + sigma * correlated_noise(brain().shape[2:], widths)
    assert td.estimate_noise(x).item() < 0.7 * sigma
    assert td.estimate_noise(x, method="correlated").item() == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize("sigma", [2.0, 7.0, 20.0])
def test_anatomy_is_not_taken_for_correlated_noise(sigma):
    x = add_noise(brain(), sigma, seed=0)
    assert td.estimate_noise(x, method="correlated").item() < 1.1 * td.estimate_noise(x).item()


def test_a_template_reads_as_all_but_free_of_noise():
    """It has no known level: what its averaging left of the noise is smooth, like its anatomy."""
    found = td.profile_noise(brain())
    assert found.sigma < 0.004 * brain().max() and found.noise_fraction < 0.15


@pytest.mark.parametrize("depth", [slice(None), 20])
def test_the_map_follows_noise_that_varies_threefold(depth):
    truth = torch.linspace(7, 21, 80)[:, None].expand_as(brain())[..., depth]
    x = add_noise(brain()[..., depth], truth, seed=0)
    found = td.estimate_noise(x, local=True)
    assert found.shape == x.shape and (found / truth - 1).abs().mean() < 0.1
    for layer in (td.PeronaMalik(), td.ImplicitDiffusion()):
        assert rms(layer(x, sigma=found) - brain()[..., depth]) < rms(
            layer(x) - brain()[..., depth]
        )


@given(st.floats(0, 1), st.integers(1, 300))
def test_the_streamed_quantile_is_exact(q, count):
    values = (randn(count, seed=count) * 3).exp().round(decimals=1).float().numpy() + 0.5
    found = streamed_quantile(lambda: np.array_split(values, 3), q)
    assert found == pytest.approx(np.quantile(values.astype(float), q), rel=1e-9)


@pytest.mark.parametrize("q", [1e-6, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("kind", ["smooth", "whole", "periodic", "none"])
def test_the_quantile_of_many_positive_values_is_exact(q, kind):
    values = 3 * randn(300_001)
    values[::9] = float("nan")
    if kind == "periodic":  # which misleads the sample
        for run in values.split(2**16):
            run[::101] += 50
    values = {"whole": values.round(), "none": -values.abs()}.get(kind, values)
    joined = torch.cat([values, values[:70_000]])
    expected = joined[joined > 0].quantile(q) if kind != "none" else 0 * values[1]
    close(positive_quantile([values[None], values[None, :70_000]], q)[0], expected)
