import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import ball, brain, close, coarse_head, correlated_noise, noisy_ball, randn, rms
from torchdiff.measure.noise.sampling import runs
from torchdiff.phantoms import add_noise, tissue_phantom

METHODS = pytest.mark.parametrize("method", ["wavelet", "correlated"])
SLICES = (1, 1, math.inf)


@pytest.fixture(scope="module")
def x():
    return add_noise(brain(), 7.0, seed=0)


@pytest.mark.parametrize("shape", [(20000,), (150, 151), (150, 1, 151), (90, 91, 3), (30, 31, 32)])
def test_reads_each_sample_and_channel_of_white_noise(shape):
    sigma = torch.tensor([[1e-4, 1.0], [3.0, 1e5]])
    found = td.profile_noise(add_noise(torch.zeros(2, 2, *shape), sigma, seed=0))
    close(found.sigma / sigma, torch.ones_like(sigma), 0.08)
    assert found.correlation.shape == (2, 2, len(shape)) and found.correlation.abs().max() < 0.1
    assert found.map().shape == (2, 2, *shape) and found.noise_fraction.min() > 0.85


@pytest.mark.parametrize("widths", [(0.7, 0, 0), (0, 0.7, 0.5), (0.5, 0, 0.7)])
def test_the_correlation_is_estimated_along_each_axis(widths):
    noise = correlated_noise(brain().shape[2:], widths)
    truth = torch.stack([(noise * noise.roll(1, axis)).mean() for axis in range(3)])
    close(td.profile_noise(brain() + 10 * noise).correlation[0, 0], truth, 0.1)


ONLY_AIR_TELLS = pytest.mark.xfail(reason="only the air shows this noise", strict=True)


@pytest.mark.parametrize("estimator", [2, pytest.param(3, marks=ONLY_AIR_TELLS)])
def test_the_noise_of_a_clean_coarse_head_is_found(estimator):
    faint = add_noise(coarse_head(), 0.6, kind="rician", seed=0)
    assert 0.3 < td.profile_noise(faint, estimator=estimator).sigma < 0.8


def test_coarse_anatomy_raises_the_uncertainty_and_is_left_alone():
    faint, strong = (add_noise(coarse_head(), s, kind="rician", seed=0) for s in (0.6, 10.0))
    assert td.estimate_noise(faint) > 2 * 0.6
    clean, noisy = td.profile_noise(faint), td.profile_noise(strong)
    assert noisy.sigma.item() == pytest.approx(10, rel=0.1)
    assert rms(td.pretrained("mri")(faint) - coarse_head()) < 1.001 * rms(faint - coarse_head())
    assert (
        clean.uncertainty > 1.5 * noisy.uncertainty
        and clean.noise_fraction < 0.15 < noisy.noise_fraction
    )


def test_follows_scale_and_offset_exactly(x):
    found, moved = td.profile_noise(x.double()), td.profile_noise(1e-5 * x.double() - 3)
    close(1e5 * moved.map(), found.map(), 1e-6)
    close([moved.correlation, moved.uncertainty], [found.correlation, found.uncertainty], 1e-6)


def framed(x, level):
    return F.pad(x, [25] * 6, value=level)


PIPELINES = {
    "background above zero": lambda x: framed(x, 0) + 50,
    "background within the range": lambda x: framed(x, 150),
    "two backgrounds": lambda x: F.pad(framed(x, 150), [4] * 6, value=-3000),
    "background above all": lambda x: framed(x, 1000),
    "clipped from above": lambda x: x.clamp_max(x.median()),
    "clipped from below": lambda x: x.clamp_min(x.quantile(0.3)),
    "window": lambda x: x.clamp(120, 200),
    "slices doubled": lambda x: x.repeat_interleave(2, 4),
    "rows tripled": lambda x: x.repeat_interleave(3, 2),
    "resampled by 1.5": lambda x: F.interpolate(x, scale_factor=1.5),
    "all of them": lambda x: framed(x.clamp_max(210), 0).repeat_interleave(2, 3) + 9,
}


@METHODS
@pytest.mark.parametrize("step", PIPELINES)
def test_a_pipeline_hardly_moves_the_estimate(x, method, step):
    before, after = (td.estimate_noise(v, method=method) for v in (x, PIPELINES[step](x)))
    assert after.item() == pytest.approx(before.item(), rel=0.1)


@METHODS
def test_a_stack_of_one_slice_reads_as_that_slice(x, method):
    stack = x[..., 20:21].expand(-1, -1, -1, -1, 12)
    assert td.estimate_noise(stack, method=method).item() == pytest.approx(7, rel=0.12)


@pytest.mark.slow
@METHODS
def test_repeats_are_each_samples_own_and_need_no_look_at_the_values(x, method):
    batch = torch.cat([x[..., :40], x[..., :20].repeat_interleave(2, 4)])
    apart = torch.cat([td.estimate_noise(one[None], method=method) for one in batch])
    close(td.estimate_noise(batch, method=method), apart, 1e-3)
    traced = torch.compile(td.estimate_noise, backend="eager", fullgraph=True)
    close(traced(batch, method=method), apart, 1e-3)


@given(st.lists(st.integers(1, 4), min_size=4, max_size=12), st.integers(2, 4))
def test_a_run_takes_neighbouring_distinct_planes(copies, length):
    plane = torch.arange(len(copies)).repeat_interleave(torch.tensor(copies))
    repeats = F.pad(plane.diff() == 0, [1, 0])[None, None]
    taken = plane[runs(torch.arange(len(plane) - length + 1), length, repeats)]
    assert (taken.reshape(-1, length).diff() == 1).all()


@METHODS
def test_an_axis_that_is_not_filtered_takes_no_part(method):
    # Every slice is all but a copy of the last, which a difference across them would show.
    x = noisy_ball(90, 101, 1) + 0.1 * randn(1, 1, 90, 101, 8).float()
    found = td.estimate_noise(x, method=method, spacing=SLICES)
    assert found.item() == pytest.approx(5, rel=0.1)
    for layer in (td.PeronaMalik(), td.pretrained("mri"), td.pretrained("mri-fast")):
        assert rms(layer(x, spacing=SLICES) - ball(90, 101, 1)) < 3


@pytest.mark.parametrize("shape", [(5, 6), (3, 3, 3), (40,)])
def test_an_image_too_small_for_the_network_gets_the_wavelet_estimate(shape):
    x = randn(1, 1, *shape)
    close(td.profile_noise(x).sigma, td.estimate_noise(x))


def test_a_broken_mask_gets_the_wavelet_estimate_and_leaves_other_samples_alone():
    x = 5 * randn(2, 1, 80, 90)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[0] = torch.arange(90) % 8 < 2
    found = td.profile_noise(x, mask=mask)
    close(found.sigma[0], td.estimate_noise(x, mask=mask)[0])
    close(found.map()[1:], td.profile_noise(x[1:]).map())


@pytest.mark.parametrize("clean", [ball(80, 90), ball(30, 31, 32), tissue_phantom()])
def test_a_drawn_shape_has_no_noise(clean):
    assert td.estimate_noise(clean).item() == 0
    assert td.metrics.psnr(td.pretrained("mri")(clean), clean) > 50


def test_a_profile_stands_for_the_estimate_and_must_suit_the_image(x):
    profile = td.profile_noise(x)
    for name in ("mri", "mri-fast"):
        close(td.pretrained(name)(x, sigma=profile), td.pretrained(name)(x), 0)
    close(td.PeronaMalik()(x, sigma=profile), td.PeronaMalik()(x, sigma=profile.map()), 0)
    with pytest.raises(ValueError, match="sigma has shape"):
        td.PeronaMalik()(x[..., 1:], sigma=profile)
    with pytest.raises(ValueError, match="3 spatial axes"):
        td.PeronaMalik()(x[..., 0], sigma=profile)


@pytest.mark.xfail(reason="version 3 reads a fifth too low here; version 2 does not", strict=True)
def test_a_tiny_volume_that_is_mostly_sharp_edges():
    assert td.profile_noise(noisy_ball(20, 22, 18, seed=1)).sigma.item() == pytest.approx(
        5, rel=0.15
    )
