import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import randn
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.estimates import measure
from torchdiff.measure.noise.sampling import voxels_of


@settings(max_examples=150)
@given(
    shape=st.sampled_from([(1,), (2,), (700,), (1, 40), (31, 44), (2, 3, 2), (13, 12, 15)]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([0.0, 1e-4, 0.7, 3.0, 1e4]),
    whole=st.booleans(),
    flaw=st.sampled_from([None, 0.0, -5.0, 2.0, 1e30, math.nan, math.inf, "mask"]),
    seed=st.integers(0, 99),
)
def test_the_kernel_finds_what_the_tensors_do(shape, dtype, scale, whole, flaw, seed):
    x = randn(2, 2, *shape, seed=seed, dtype=dtype)
    x = scale * (x + 12 * (torch.arange(shape[-1]) > shape[-1] // 2)).abs()
    x = x.round() if whole else x
    if flaw not in (None, "mask"):
        x[..., : shape[-1] // 4] = flaw
    image = checked_image(x, mask=randn(1, 1, *shape) > -1.5 if flaw == "mask" else None)
    fused, plain = (measure(voxels_of(image), "white", use) for use in (True, False))
    assert fused.numpy() == pytest.approx(plain.numpy(), rel=1e-6, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [1e-7, 1.0, 18.0])
def test_the_median_is_found_among_near_ties_and_over_many_magnitudes(dtype, spread):
    x = (spread * randn(8, 1, 3001, dtype=dtype)).exp()
    x[..., ::2] *= 2
    fused, plain = (measure(voxels_of(checked_image(x)), "white", use) for use in (True, False))
    assert fused.numpy() == pytest.approx(plain.numpy(), rel=1e-6, abs=0)
