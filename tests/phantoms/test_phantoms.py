import math

import pytest
import torch

from torchdiff.phantoms import add_noise, tissue_phantom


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
