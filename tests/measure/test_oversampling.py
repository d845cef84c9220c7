import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from tests.helpers import ball, brain, coarse_head, correlated_noise, randn
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.measure.oversampling import acquired_sizes


def found(array, mask=None):
    return acquired_sizes(
        voxels_of(checked_image(torch.as_tensor(array.copy())[None, None], mask=mask))
    )


def acquired(rows=48, slices=20):
    clean = brain()[0, 0, :rows, :54, :slices]
    return (clean + 8 * randn(*clean.shape).float()).numpy()


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("factors", [(2, 2, 1), (1, 1, 5), (1, 2.5, 1)])
def test_interpolation_is_found_along_each_axis(order, factors):
    interpolated = ndimage.zoom(acquired(70, 45), factors, order=order)
    assert found(interpolated) == pytest.approx((70, 54, 45), abs=1)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_zero_filling_is_found_in_a_rounded_crop_and_under_a_mask(factor):
    interpolated = signal.resample(acquired(), 54 * factor, axis=1).round()
    assert found(interpolated[:, 6 * factor : 36 * factor]) == pytest.approx((48, 30, 20), abs=1)
    inside = ball(*interpolated.shape)[0, 0] > 50
    assert found(interpolated, inside) == pytest.approx((48, 54, 20), abs=2)


@pytest.mark.parametrize(
    "make",
    [
        acquired,
        lambda: brain()[0, 0].numpy(),
        lambda: np.concatenate([acquired(), acquired()[::-1]]),
        lambda: correlated_noise((48, 54, 20), 0.8).numpy(),
        lambda: np.repeat(ball(48, 54, 4)[0, 0].numpy(), 5, 2) + randn(48, 54, 20).numpy(),
        lambda: (coarse_head() + 0.3 * randn(*coarse_head().shape)).float()[0, 0].numpy(),
        lambda: np.zeros((30, 30, 30), np.float32),
    ],
    ids=["noisy", "clean", "symmetric", "smoothed", "four slabs", "in quiet air", "blank"],
)
def test_a_scan_that_was_not_interpolated_keeps_its_grid(make):
    assert found(make()) == make().shape


def test_quiet_air_does_not_make_the_acquired_grid_seem_smaller():
    head = (coarse_head() + randn(*coarse_head().shape)).float()[0, 0].numpy()
    rows, columns, slices = found(signal.resample(head, 154, axis=1))
    assert (rows, slices) == (65, 63) and 77 <= columns < 1.2 * 77
