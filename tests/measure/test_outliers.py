import math

import pytest
import torch

from tests.helpers import noisy_ball
from torchdiff.measure.outliers import OutlierLimits, without_extremes


def usable(x, mask=None):
    return without_extremes(x, mask, OutlierLimits())


@pytest.mark.parametrize("value", [30 * 160.0, -3024.0, math.nan, math.inf])
def test_metal_padding_and_gaps_are_not_extreme(value):
    x = noisy_ball(20, 21, 9)
    x[0, 0, 4:6, 5, 5] = value
    assert usable(x) is None


@pytest.mark.parametrize(("value", "count"), [(4e5, 1), (-3e38, 3), (1e6, 300)])
def test_extreme_voxels_are_found_in_their_own_sample_alone(value, count):
    x = torch.cat([noisy_ball(20, 21, 9), 1e4 * noisy_ball(20, 21, 9)])
    x.view(-1)[:count] = value
    assert usable(x).logical_not().flatten().nonzero().flatten().tolist() == list(range(count))


def test_what_is_masked_does_not_count():
    x = noisy_ball(20, 21, 9)
    x[0, 0, :10], x[0, 0, 15, 3, 3] = 1e9, 1e9
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[0, 0, :10] = False
    assert usable(x, mask).equal(x < 1e9)
