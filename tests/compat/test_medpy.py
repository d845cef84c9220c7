import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from medpy.filter.smoothing import anisotropic_diffusion as original

from tests.helpers import brain, randn
from torchdiff.compat.medpy import anisotropic_diffusion


def assert_agree(array, **options):
    before = array.copy()
    ours, theirs = anisotropic_diffusion(array, **options), original(array, **options)
    assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
    assert np.abs(ours - theirs).max() <= 1e-5 * np.ptp(array)
    assert np.array_equal(array, before)
    assert not np.shares_memory(ours, array)


@pytest.mark.parametrize("option", [1, 2, 3])
@pytest.mark.parametrize("spacing", [None, (0.8, 1.1, 3.0)])
def test_a_real_scan_comes_out_as_from_medpy(option, spacing):
    assert_agree(brain()[0, 0].numpy(), niter=8, kappa=12, voxelspacing=spacing, option=option)


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=4),
    niter=st.integers(0, 3),
    dtype=st.sampled_from(["f4", "f8", ">i2"]),
)
def test_any_array_does(shape, niter, dtype):
    assert_agree((40 * randn(*shape)).numpy().astype(dtype).T, niter=niter)


def test_an_unstable_step_warns_and_is_taken():
    with pytest.warns(RuntimeWarning, match="at most 0.1667"):
        assert_agree(brain()[0, 0].numpy(), gamma=0.25)


@pytest.mark.parametrize("options", [{"option": 4}, {"voxelspacing": (1, 0)}, {"niter": -1}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        anisotropic_diffusion(np.zeros((3, 3)), **options)


@pytest.mark.parametrize("option", [1, 2, 3])
def test_kappa_and_gamma_may_be_maps(option):
    from medpy.filter import smoothing

    from torchdiff.compat import medpy

    random = np.random.default_rng(0)
    image, kappa, gamma = (random.uniform(*ends, (6, 7)) for ends in ((0, 90), (20, 60), (0, 0.2)))
    call = {"niter": 3, "kappa": kappa, "gamma": gamma, "option": option}
    expected = smoothing.anisotropic_diffusion(image, **call)
    np.testing.assert_allclose(medpy.anisotropic_diffusion(image, **call), expected, atol=1e-3)
