import math

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torchdiff as td
from tests.helpers import ball, noisy_ball, randn


@pytest.mark.parametrize("shape", [(20, 31), (12, 15, 17)])
def test_psnr_and_ssim_match_scikit_image(shape):
    x, truth = noisy_ball(*shape), ball(*shape)
    arrays = (truth[0, 0].numpy(), x[0, 0].numpy())
    expected = peak_signal_noise_ratio(*arrays, data_range=120)
    assert td.metrics.psnr(x, truth).item() == pytest.approx(expected)
    expected = structural_similarity(*arrays, data_range=120)
    assert td.metrics.ssim(x, truth).item() == pytest.approx(expected, rel=1e-4)


def test_re_and_nsd_by_hand():
    truth = torch.tensor([[[0.0, 100, 100, 200]]]).repeat(2, 1, 1)
    result = truth + torch.tensor([[[0.0, 0, 0, 0]], [[30, -10, 0, 0]]])
    assert td.metrics.relative_error(result, truth).tolist() == pytest.approx([0, 250**0.5 / 2])
    assert td.metrics.site_disagreement(result, truth).tolist() == [0, 25]


def test_bad_pairs_are_refused():
    with pytest.raises(ValueError, match="one grid"):
        td.metrics.psnr(ball(4, 5), ball(5, 4))
    with pytest.raises(ValueError, match="data_range"):
        td.metrics.psnr(ball(4, 5), torch.ones(1, 1, 4, 5))


@pytest.mark.parametrize("left", [0.5, 1.0, 2.0])
def test_the_gain_on_repeats_is_the_gain_against_the_truth(left):
    truth = ball(300, 331, outside=0.0)
    a, b = (truth + 5 * randn(1, 1, 300, 331, seed=seed) for seed in (0, 1))
    result = torch.lerp(truth.double(), a, left).where(truth > 0, 2 * a)  # air is not scored
    result[..., 150, 150] = math.nan
    gain = td.metrics.repeat_gain(result, a, b).item()
    assert gain == pytest.approx(-20 * math.log10(left), abs=0.3)


def test_the_gain_on_repeats_takes_a_mask_and_refuses_one_scan_twice():
    a, b = randn(2, 1, 1, 200, 400)
    result, left = a.where(torch.arange(400) < 200, 2 * a), torch.arange(400) < 200
    assert td.metrics.repeat_gain(result, a, b, mask=left).item() == pytest.approx(0)
    assert td.metrics.repeat_gain(result, a, b, mask=~left).item() == pytest.approx(-6, abs=0.2)
    with pytest.raises(ValueError, match="do not differ"):
        td.metrics.repeat_gain(a, a, a)
    with pytest.raises(ValueError, match="one grid"):
        td.metrics.repeat_gain(a, a, b[..., 1:])
