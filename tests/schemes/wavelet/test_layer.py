import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.helpers import close, randn
from torchdiff.functional import correlation_wavelet


@pytest.mark.parametrize("shape", [(9, 10), (4, 5, 3)])
def test_gradcheck_of_the_wavelet(shape):
    inputs = [randn(1, 1, *shape, seed=s) for s in (0, 1)] + [torch.tensor(1.3).double()]
    assert torch.autograd.gradcheck(
        lambda a, b, power: correlation_wavelet(a, b, power=power),
        [v.requires_grad_() for v in inputs],
        fast_mode=True,
    )


def test_the_wavelet_with_no_weight_left_is_the_haar_approximation():
    a, b = randn(1, 1, 8, 16, 8), randn(1, 1, 8, 16, 8, seed=1)
    blocks = torch.nn.functional.avg_pool3d((a + b) / 2, 4)
    close(
        correlation_wavelet(a, b, levels=2, power=1e6),
        torch.nn.functional.interpolate(blocks, scale_factor=4),
    )
    a, b = randn(1, 1, 20, 23), randn(1, 1, 20, 23, seed=1)
    kernel = np.outer(*[[0.25, 0.5, 0.25]] * 2)
    expected = torch.from_numpy(ndimage.convolve(((a + b) / 2)[0, 0].numpy(), kernel))
    close(correlation_wavelet(a, b, levels=1, power=1e6)[0, 0, 1:-1, 1:-1], expected[1:-1, 1:-1])
