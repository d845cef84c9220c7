import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torchdiff as td
from tests.helpers import ball, noisy_ball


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
