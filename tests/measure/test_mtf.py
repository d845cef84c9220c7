import math

import pytest
import torch

from tests.helpers import close
from torchdiff.metrics import slanted_edge_mtf


def edge(sigma, degrees):
    y, x = torch.meshgrid(torch.arange(60.0) - 30, torch.arange(36.0) - 18, indexing="ij")
    angle = math.radians(degrees)
    return torch.erf((x * math.cos(angle) + y * math.sin(angle)) / (sigma * 2**0.5))


@pytest.mark.parametrize("sigma", [0.5, 1.0])
@pytest.mark.parametrize("turn", [lambda x: x, lambda x: 5 - x.T])
def test_a_gaussian_edge_has_a_gaussian_mtf(sigma, turn):
    found = slanted_edge_mtf(turn(edge(sigma, 4)))
    close(found.response, torch.exp(-2 * (math.pi * sigma * found.frequencies) ** 2), 0.02)
    assert found.rho50 == pytest.approx(math.sqrt(math.log(2) / 2) / (math.pi * sigma), rel=0.02)


@pytest.mark.parametrize(
    ("region", "message"), [(edge(1, 0), "tilt it"), (torch.ones(20, 20), "no edge")]
)
def test_an_unusable_region_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        slanted_edge_mtf(region)
