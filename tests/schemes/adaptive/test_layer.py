import math

import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import brain, close, randn
from torchdiff.functional import adaptive_diffusion
from torchdiff.phantoms import add_noise
from torchdiff.schemes.adaptive.run import SCHEMES

EVERY_SCHEME = pytest.mark.parametrize("scheme", SCHEMES)
NORMS = pytest.mark.parametrize("norm", ["absolute", "euclidean"])


@EVERY_SCHEME
@NORMS
def test_stops_by_itself_with_k_falling_and_gains(scheme, norm):
    truth = brain()[0, ..., ::9].permute(3, 0, 1, 2)
    x = add_noise(truth, 12.0, kind="rician", seed=0)
    found = td.AdaptiveDiffusion(scheme=scheme, norm=norm).solve(x)
    assert ((found.iterations >= 3) & (found.iterations <= 8)).all()
    assert not (found.history["threshold"].diff(dim=0) >= 0).any()
    assert (td.metrics.psnr(found.image, truth) > td.metrics.psnr(x, truth) + 2).all()


@EVERY_SCHEME
@pytest.mark.parametrize("shape", [(31,), (13, 18), (7, 10, 9)])
def test_conserves_is_symmetric_and_makes_no_extrema(scheme, shape):
    x, spacing = 5 + randn(1, 2, *shape), (1.0, 1.6, 1.2)[: len(shape)]
    y = adaptive_diffusion(x, scheme=scheme, spacing=spacing)
    close(y.flatten(2).sum(2), x.flatten(2).sum(2))
    assert x.min() <= y.min() and y.max() <= x.max() and y.std() < 0.8 * x.std()
    for axis in range(2, x.ndim):
        close(adaptive_diffusion(x.flip(axis), scheme=scheme, spacing=spacing), y.flip(axis))
    order = (0, 1, *reversed(range(2, x.ndim)))
    turned = adaptive_diffusion(x.permute(order), scheme=scheme, spacing=spacing[::-1])
    close(turned, y.permute(order))


@EVERY_SCHEME
@NORMS
def test_one_step_is_the_equation_written_out(scheme, norm):
    x = randn(1, 1, 9, 11)
    u, p = x[0, 0].numpy(), 1 if norm == "absolute" else 2
    wide = np.pad(u, 1, "edge")
    central = (
        np.linalg.norm([wide[2:, 1:-1] - wide[:-2, 1:-1], wide[1:-1, 2:] - wide[1:-1, :-2]], p, 0)
        / 2
    )
    roberts = np.linalg.norm([u[1:, 1:] - u[:-1, :-1], u[1:, :-1] - u[:-1, 1:]], p, 0) / 2**0.5
    plain = np.abs(np.r_[np.diff(u, axis=0).ravel(), np.diff(u, axis=1).ravel()])
    k = np.quantile({"d": plain, "c": central, "e": central}.get(scheme[0], roberts), 0.9)

    def g(size):
        return np.exp(-((size / k) ** 2))

    i, j, change = 4, 6, 0.0
    corners = [(a, b) for a in (i - 1, i) for b in (j - 1, j)]
    for q in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
        beside = [roberts[a, b] for a, b in corners if q[0] - a in (0, 1) and q[1] - b in (0, 1)]
        change += (u[q] - u[i, j]) * {
            "difference": g(u[q] - u[i, j]),
            "central": g((central[q] + central[i, j]) / 2),
            "expanded": (g(central[q]) + g(central[i, j])) / 2,
            "roberts": g(np.mean(beside)),
            "subpixel": 0,
        }[scheme]
    if scheme == "subpixel":
        change = sum(
            g(roberts[a, b]) * (u[a : a + 2, b : b + 2].mean() - u[i, j]) for a, b in corners
        )
    found = td.AdaptiveDiffusion(scheme=scheme, norm=norm, max_iterations=1).solve(x)
    assert found.history["threshold"].item() == pytest.approx(k)
    assert found.image[0, 0, i, j].item() == pytest.approx(u[i, j] + 0.2 * change)


def test_the_snr_statistics_and_the_stop_follow_their_definitions():
    x = 10 + randn(1, 1, 20, 23)
    images = [x, *[adaptive_diffusion(x, tolerance=0, max_iterations=n) for n in (1, 2)]]
    history = td.AdaptiveDiffusion(tolerance=0, max_iterations=12).solve(x).history
    u, step = images[2], images[2] - images[1]

    def decibels(a, b):
        return pytest.approx(10 * math.log10(a.square().sum() / b.square().sum()))

    assert history["relative_snr"][1].item() == decibels(u, step)
    assert history["normalised_snr"][1].item() == decibels(u / u.max(), step / step.abs().max())
    assert history["total_snr"][1].item() == decibels(u, x - u)
    for name, normalised in (("relative_snr", False), ("normalised_snr", True)):
        r = history[name].flatten()
        expected = 2 + int((r.diff().abs() <= 0.08 * r[:-1]).nonzero()[0])
        assert td.AdaptiveDiffusion(normalised=normalised).solve(x).iterations == expected


def test_the_rules_plug_into_perona_malik():
    x = 10 + randn(2, 1, 20, 23)
    built = td.PeronaMalik(kappa=td.GradientQuantile(0.8), stop=td.RelativeSNR(0.05))
    close(built(x), adaptive_diffusion(x, scheme="difference", quantile=0.8, tolerance=0.05))
    first = td.PeronaMalik(kappa=td.GradientQuantile(0.5, factor=2.0)).solve(x).history["threshold"]
    median = torch.cat([x[0].diff(dim=axis).abs().flatten() for axis in (1, 2)]).quantile(0.5)
    close(first[0, 0, 0], 2 * median)
