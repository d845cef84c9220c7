import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.feature import canny

import torchdiff as td
from tests.helpers import ball, brain, close, noisy_ball, randn, rms
from torchdiff.functional import perona_malik
from torchdiff.phantoms import add_noise
from torchdiff.schemes.operational.regions import _median

EDGE_STOPS = pytest.mark.parametrize(
    ("edge_stop", "factor"), [("tukey", 5**0.5), ("exponential", 2**0.5), ("rational", 1.0)]
)


@pytest.mark.parametrize("sigma", [7.0, 12.0, 21.0])
def test_comes_close_to_a_grid_search(sigma):
    x = add_noise(brain(), sigma, kind="rician", seed=0)
    best = max(
        td.metrics.psnr(
            perona_malik(x, kappa=k * sigma, iterations=n, edge_stop="rational"), brain()
        )
        for k, n in itertools.product((0.5, 1, 2, 4), (2, 4, 8))
    )
    found = td.OperationalDiffusion().solve(x)
    assert td.metrics.psnr(found.image, brain()) > best - 2
    assert found.iterations <= 7


def test_a_larger_c_removes_more_noise():
    x = add_noise(brain(), 21.0, seed=0)
    errors = [rms(td.OperationalDiffusion(aggressiveness=c)(x) - brain()) for c in (0, 0.3, 0.6)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("shape", [(120, 141), (50, 61, 45)])
def test_the_regions_lie_on_edges_and_away_from_them(shape):
    truth = ball(*shape)[0, 0].numpy()
    details = td.OperationalDiffusion().solve(noisy_ball(*shape)).details
    edges, planar = (details[f"{name}_region"][0, 0].numpy() for name in ("edge", "planar"))
    border = ndimage.morphological_gradient(truth, 3) > 0
    assert border[edges].mean() > 0.95
    assert (
        planar.sum() > 500 and border[planar].mean() < 0.01 and len(np.unique(truth[planar])) == 1
    )
    if len(shape) == 2:
        theirs = canny(noisy_ball(*shape)[0, 0].numpy(), 1, 0.8, 0.9, use_quantiles=True)
        assert ndimage.binary_dilation(theirs)[edges].mean() > 0.95


@pytest.mark.parametrize(("air", "kind"), [(0.0, "rician"), (-1000.0, "gaussian")])
def test_air_is_never_the_planar_region(air, kind):
    body = torch.nn.functional.pad(ball(90, 90, outside=air), [30] * 4, value=air)
    details = td.OperationalDiffusion().solve(add_noise(body, 5.0, kind=kind, seed=0)).details
    assert body[details["planar_region"]].min() >= 100


def test_rare_bone_is_not_taken_for_soft_tissue():
    body = torch.nn.functional.pad(ball(100, 100, outside=0.0) * 1.5 - 200, [20] * 4, value=-1000)
    body[..., 60:64, 50:70] = 300
    details = td.OperationalDiffusion().solve(add_noise(body, 10.0, seed=0)).details
    assert details["planar_gamma"].item() == pytest.approx(36, rel=0.25)


@EDGE_STOPS
def test_the_searches_hit_their_targets_on_the_real_filter(edge_stop, factor):
    x = add_noise(brain()[..., 20].double(), 12.0, seed=0)
    layer = td.OperationalDiffusion(edge_stop=edge_stop)
    details = layer.solve(x).details

    def deviation(region, gamma):
        # The second layer's searches are the same; only its one step is scaled to `gamma`.
        first = layer.solve(x).history["gamma"][0].item()
        probe = td.OperationalDiffusion(edge_stop=edge_stop, decay=0.0, strength=gamma / first)
        return probe(x)[details[region]].std().item()

    edge = deviation("edge_region", details["edge_gamma"].item())
    assert edge / x[details["edge_region"]].std() == pytest.approx(0.99, abs=2e-4)
    start, end = x[details["planar_region"]].std(), deviation("planar_region", 1e9)
    planar = deviation("planar_region", details["planar_gamma"].item())
    assert (start - planar) / (start - end) == pytest.approx(0.9, abs=5e-3)
    history = layer.solve(x).history
    close(history["threshold"], factor * history["gamma"])


@pytest.mark.parametrize(("decay", "ratio"), [(0.5, 0.5), ("paper", 1 - 0.16 * 78 / 47)])
def test_gamma_decays_until_a_seventh_of_the_edge_value(decay, ratio):
    layer = td.OperationalDiffusion(aggressiveness=0.4, decay=decay)
    found = layer.solve(add_noise(brain(), 21.0, seed=0))
    edge, planar = (found.details[f"{name}_gamma"].item() for name in ("edge", "planar"))
    gammas = found.history["gamma"].flatten()
    assert gammas[0].item() == pytest.approx(edge + 0.4 * (planar - edge))
    close(gammas[1:], gammas[:-1] * ratio, 1e-4)
    assert gammas[-1] > edge / 7 >= gammas[-1] * ratio


def test_without_a_planar_region_the_noise_estimate_stands_in():
    details = td.OperationalDiffusion().solve(randn(1, 1, 3, 3, 3), sigma=2.0).details
    assert not details["planar_region"].any()
    assert details["planar_gamma"].item() == pytest.approx(3.6 * 2, rel=0.1)


@pytest.mark.parametrize(("shape", "radii"), [((300, 83), [2, 2]), ((9, 50, 61), [1, 1, 1])])
def test_the_median_is_scipys(shape, radii):
    u = randn(*shape).numpy()
    expected = ndimage.median_filter(u, [2 * r + 1 for r in radii], mode="nearest")
    np.testing.assert_array_equal(_median(u, radii), expected)
