"""The noise of a series."""

import pytest
import torch

from tests.helpers import correlated_noise, decays, noise_like, rms
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.series import series_noise

SHAPE = (36, 40, 14)


def noise_of(x):
    return series_noise([checked_image(x)])


@pytest.mark.parametrize("volumes", [2, 5, 24])
def test_the_map_follows_the_noise_under_fine_anatomy(volumes):
    """No single image can tell that anatomy from noise."""
    clean = (100 + 20 * correlated_noise(SHAPE, 0)) * torch.linspace(1, 0.5, volumes).reshape(
        1, -1, 1, 1, 1
    )
    sigma = torch.linspace(2, 5, SHAPE[0])[:, None, None]
    found = noise_of(clean + sigma * noise_like(clean, seed=1))
    assert rms(found.profile.map() / sigma - 1) < 0.15
    assert (found.levels == 1).all() and found.dependent == 0


def test_noise_that_is_correlated_in_space():
    clean = decays(20, *SHAPE)
    found = noise_of(clean + 4 * correlated_noise(clean.shape, (0, 0, 0.7, 0.7, 0)))
    assert float(found.profile.sigma) == pytest.approx(4, rel=0.1)
    assert found.profile.correlation.flatten().tolist() == pytest.approx([0.58, 0.58, 0], abs=0.08)


def test_volumes_of_another_scale_get_their_own_level():
    clean, factors = decays(12, *SHAPE), torch.tensor([1.0] * 10 + [8, 0.2])
    found = noise_of((clean + 3 * noise_like(clean)) * factors[:, None, None, None])
    torch.testing.assert_close(
        found.levels[0] * found.profile.sigma[0], 3 * factors, rtol=0.1, atol=0
    )


@pytest.mark.parametrize(
    "extra", [lambda x: x[:, 2:3], lambda x: 0 * x[:, :1]], ids=["copy", "blank"]
)
def test_a_volume_with_no_noise_of_its_own_is_counted(extra):
    clean = decays(12, *SHAPE)
    x = clean + 3 * noise_like(clean)
    found = noise_of(torch.cat([x, extra(x)], 1))
    assert float(found.profile.sigma) == pytest.approx(3, rel=0.1) and found.dependent == 1
