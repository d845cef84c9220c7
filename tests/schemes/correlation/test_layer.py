import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import close, halves, randn, rms
from torchdiff.functional import correlation_diffusion


def test_the_maps_are_the_windowed_moments_also_at_1000_hu():
    a, b = (half.float() + 1000 for half in halves(21, 26))
    maps = td.CorrelationDiffusion().solve(a, b).details
    x, y = (v[0, 0, 6:15, 8:17].double().numpy().ravel() for v in (a, b))
    line = np.exp(-0.5 * (np.arange(-4, 5) / 2) ** 2)
    weights = np.outer(line, line).ravel()
    covariance = np.cov(x, y, aweights=weights)
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert maps["correlation"][0, 0, 10, 12].item() == pytest.approx(expected, abs=1e-5)
    expected = np.average((x - y) ** 2, weights=weights) / 4
    assert maps["variance"][0, 0, 10, 12].item() == pytest.approx(expected, rel=1e-5)


def test_the_anisotropic_filter_smooths_along_an_edge():
    edge = 200.0 * (torch.arange(40) >= 20).expand(1, 1, 200, 40)
    a, b = (edge + 10 * randn(1, 1, 200, 40, seed=seed) for seed in (0, 1))
    errors = [
        rms((correlation_diffusion(a, b, anisotropic=flag) - edge)[..., 19:21])
        for flag in (False, True)
    ]
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("anisotropic", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 3)])
def test_gradcheck(anisotropic, shape):
    def function(a, b, tau, beta, gamma):
        return correlation_diffusion(
            a, b, tau=tau, beta=beta, gamma=gamma, anisotropic=anisotropic, cycles=2
        )

    inputs = [randn(1, 1, *shape, seed=s) for s in (0, 1)] + [
        torch.tensor(v).double() for v in (1.5, 1.2, 0.7)
    ]
    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


def test_a_learned_default_tau_follows_the_dimension():
    layer = td.CorrelationDiffusion(learn=True)
    for shape, tau in (((9, 12, 7), 0.55), ((21, 26), 0.4)):
        close(layer(*halves(*shape)), correlation_diffusion(*halves(*shape)), 1e-5)
        assert layer.tau.item() == pytest.approx(tau)


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(1, 1, 4, 5\).*\(1, 1, 5, 4\)"):
        correlation_diffusion(randn(1, 1, 4, 5), randn(1, 1, 5, 4))


def test_threads_change_nothing(two_threads):
    a, b = halves(60, 70, 65)
    threaded = correlation_diffusion(a, b, tau=2.0)
    torch.set_num_threads(1)
    close(correlation_diffusion(a, b, tau=2.0), threaded)
