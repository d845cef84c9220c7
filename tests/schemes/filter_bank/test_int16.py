"""Products in 16-bit integers, in a rolling window, give what the equations give."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import brain, close, noisy_ball, randn, rms
from torchdiff.phantoms import add_noise

THICK = (1.0, 1.0, math.inf)


def both(name, **options):
    """The preset, and the same in float32."""
    rounded, exact = td.pretrained(name, **options), td.pretrained(name, **options)
    exact.precision = None
    return rounded, exact


@pytest.mark.parametrize("name", ["mri", "ct", "pet"])
@pytest.mark.parametrize("spacing", [None, THICK], ids=["volume", "slices"])
def test_the_presets_lose_less_than_a_hundredth_of_a_decibel(name, spacing):
    truth = brain()[..., 10:30]
    x = add_noise(truth, 7.0, kind="rician", seed=0)
    rounded, exact = (layer(x, spacing=spacing) for layer in both(name))
    assert 0 < rms(rounded - exact) < 0.02 * 7
    assert abs(20 * math.log10(rms(rounded - truth) / rms(exact - truth))) < 0.01
    assert float(rounded.double().sum()) == pytest.approx(float(x.double().sum()), rel=1e-7)


@settings(max_examples=40)
@given(
    shape=st.lists(st.sampled_from([1, 2, 3, 7, 18, 35]), min_size=1, max_size=3),
    dilations=st.lists(st.sampled_from([1, 2, 9]), min_size=1, max_size=4),
    ndim=st.sampled_from([2, 3]),
    coarse=st.booleans(),
    sizes=st.tuples(st.integers(1, 5), st.integers(1, 3)),
    has_map=st.booleans(),
)
def test_any_design_shape_and_mask_agrees_with_the_tensor_path(
    shape, dilations, ndim, coarse, sizes, has_map
):
    x = randn(2, 1, *shape, dtype=torch.float32)
    x[randn(*x.shape, seed=1) > 2] = math.nan
    # Whole planes are missing, so that the rings are used again for other voxels.
    mask = (randn(*shape, seed=2) > -1.5) & (randn(shape[0], *[1] * len(shape[1:]), seed=3) > -0.7)
    mask = mask[None, None]
    sigma = 0.5 + randn(*(x.shape if has_map else (2, 1)), seed=4).abs().float()
    levels = [1] * (len(dilations) - 1) + [0] if coarse else None
    design = {"ndim": ndim, "dilations": dilations, "pyramid_levels": levels}
    design |= {"hidden": sizes[0], "memory": sizes[1]}
    rounded = td.FilterBankDiffusion(**design, precision="int16")(x, sigma, mask=mask)
    close(rounded, td.FilterBankDiffusion(**design, backend="shift")(x, sigma, mask=mask), 0.003)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("height", [1e2, 1e3, 1e4, 1e6, 1e12, 1e30])
def test_an_edge_of_any_height_neither_overflows_nor_spoils_its_surroundings(ndim, height):
    x = randn(1, 1, 10, 24, 60, dtype=torch.float32)
    x[..., 30:] += height
    rounded, exact = (layer(x, sigma=1.0) for layer in both("ct", ndim=ndim))
    assert rounded.isfinite().all()
    assert (rounded - x).abs().max() < 5 + 0.01 * height
    assert rms((rounded - exact)[..., :8]) < 0.002 + 2e-8 * height


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**80])
def test_the_unit_of_intensity_does_not_matter(scale):
    layer, x = td.pretrained("mri"), noisy_ball(12, 20, 22)
    close(layer(scale * x, sigma=scale * 5.0) / scale, layer(x, sigma=5.0), 0)


@pytest.mark.parametrize(("shape", "spacing"), [((100, 110, 12), None), ((150, 70, 5), THICK)])
def test_threads_change_nothing(shape, spacing, two_threads):
    layer, x = td.pretrained("mri"), noisy_ball(*shape)
    shared = layer(x, sigma=5.0, spacing=spacing)
    torch.set_num_threads(1)
    close(layer(x, sigma=5.0, spacing=spacing), shared, 0)


@pytest.mark.parametrize("spacing", [None, THICK], ids=["volume", "slices"])
def test_a_batch_that_shares_its_noise_has_the_voxels_of_each_image_alone(spacing, two_threads):
    layer, x = td.pretrained("mri"), noisy_ball(24, 26, 22) + randn(5, 1, 24, 26, 22).float()
    profile = td.profile_noise(x[:1])
    with torch.inference_mode():
        alone = [layer(one, sigma=profile, spacing=spacing) for one in x.split(1)]
        close(layer(x, sigma=profile, spacing=spacing), torch.cat(alone), 0)


def test_a_slab_with_its_halo_has_the_voxels_of_the_whole():
    layer, x = td.pretrained("mri"), noisy_ball(70, 72, 60)
    close(layer(x[..., 7:54], 5.0)[..., 19:-19], layer(x, 5.0)[..., 26:35], 0)


def test_gradients_and_float64_keep_the_full_precision():
    x = noisy_ball(12, 20, 22)
    for image in (x.double(), x.clone().requires_grad_()):
        close(*[layer(image) for layer in both("mri")], 0)


def test_the_precision_goes_with_a_state_dict_and_is_checked():
    layer, pinned = td.pretrained("mri"), td.pretrained("mri@4")
    state = td.pretrained("mri").state_dict()
    layer.load_state_dict(pinned.state_dict())
    pinned.load_state_dict(state)
    assert (layer.precision, pinned.precision) == (None, "int16")
    with pytest.raises(ValueError, match="precision='half' is unknown"):
        layer.precision = "half"
