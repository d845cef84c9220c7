import math

import pytest
import torch

from torchdiff.phantoms import add_noise, ct_phantom, simulate_ct, tissue_phantom


@pytest.mark.parametrize("shape", [(60, 81), (30, 41, 27)])
def test_the_phantom_is_seeded_and_has_four_classes(shape):
    body = tissue_phantom(shape, seed=3)
    assert body.shape == (1, 1, *shape) and body.unique().tolist() == [20, 50, 100, 150]
    assert torch.equal(body, tissue_phantom(shape, seed=3))
    assert not torch.equal(body, tissue_phantom(shape, seed=4))


def test_noise_is_seeded_and_has_the_right_law():
    air = torch.zeros(1, 1, 200_000)
    assert torch.equal(add_noise(air, 2.0, seed=1), add_noise(air, 2.0, seed=1))
    assert add_noise(air, 2.0, seed=1).std().item() == pytest.approx(2, rel=0.01)
    rayleigh = add_noise(air, 2.0, kind="rician", seed=1)
    assert rayleigh.mean().item() == pytest.approx(2 * math.sqrt(math.pi / 2), rel=0.01)
    assert rayleigh.std().item() == pytest.approx(2 * 0.655, rel=0.01)


def test_the_ct_halves_are_unbiased_independent_and_as_noisy_as_asked():
    body = ct_phantom(96)
    pair = simulate_ct(body, slices=12, views=300, noise=15.0)
    centre = (0, 0, slice(36, 60), slice(36, 60))
    a, b = ((half - pair.truth)[centre].flatten() for half in pair[:2])
    assert ((a + b) / 2).std().item() == pytest.approx(15, rel=0.1)
    assert abs(torch.corrcoef(torch.stack([a, b]))[0, 1]) < 0.05 and abs(a.mean()) < 1
    assert pair.truth[0, 0, 59, 59, 0].item() == pytest.approx(100, abs=5)
