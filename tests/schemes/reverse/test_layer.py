import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torchdiff as td
from tests.helpers import brain, close, randn
from torchdiff.functional import reverse_diffusion
from torchdiff.kernels.selection import select
from torchdiff.metrics import relative_error, site_disagreement
from torchdiff.phantoms import add_noise, tissue_phantom
from torchdiff.workflows.settings import SMOOTH


def means(x, factors):
    return (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[len(factors) - 1](x, factors)


def cubic(x, factors):
    zoomed = ndimage.zoom(x[0, 0].numpy(), factors, order=3, mode="nearest", grid_mode=True)
    return torch.from_numpy(zoomed)[None, None]


@st.composite
def cases(draw):
    shape = draw(st.lists(st.integers(1, 7), min_size=1, max_size=3))
    x = randn(2, 2, *shape, seed=draw(st.integers(0, 99)))
    factors = [draw(st.sampled_from([1, 2, 3, 4])) for _ in shape]
    return x, {
        "factor": factors,
        "start": draw(st.sampled_from(["nearest", "smooth"])),
        "tolerance": 0.05,
    }


@given(cases())
def test_keeps_means_and_range_and_commutes_with_negation_and_mirroring(case):
    x, options = case
    y = reverse_diffusion(x, **options)
    close(means(y, options["factor"]), x)
    assert (y.flatten(2).amax(2) <= x.flatten(2).amax(2) + 1e-12).all()
    assert (y.flatten(2).amin(2) >= x.flatten(2).amin(2) - 1e-12).all()
    close(reverse_diffusion(-x, **options), -y)
    close(reverse_diffusion(x.flip(-1), **options), y.flip(-1))


@settings(max_examples=40)
@given(cases(), st.booleans(), st.sampled_from(["shift", "conv"]))
def test_backends_agree(case, masked, backend):
    x, options = case
    call = {
        "mask": randn(*x.shape) > -2 if masked else None,
        "spacing": (math.inf, 1, 1)[-(x.ndim - 2) :],
    }
    ours, theirs = (
        td.ReverseDiffusion(**options, rate=0.9, backend=b).solve(x, **call)
        for b in ("fused", backend)
    )
    close(ours.image, theirs.image)


def test_skipping_settled_regions_changes_nothing():
    x = means(tissue_phantom((12, 20, 90)), (2, 2, 2))
    ours, theirs = (
        td.ReverseDiffusion(backend=backend).solve(x.double()) for backend in ("fused", "shift")
    )
    close(ours.image, theirs.image)
    close(ours.history["flow"], theirs.history["flow"], 1e-6)
    flow, entropy = (ours.history[name].flatten() for name in ("flow", "entropy"))
    assert flow[-1] <= 1e-3 * flow.max() < flow[-2] and len(flow) == ours.iterations
    assert entropy[-1] < entropy.max()


def test_threads_change_nothing(two_threads):
    x, layer = means(tissue_phantom((30, 40, 90)), (2, 2, 2)), td.ReverseDiffusion()
    shared = layer(x)
    torch.set_num_threads(1)
    close(layer(x), shared, 0)


def test_one_step_is_the_equation_written_out():
    x = randn(1, 1, 5, 6)
    y = np.kron(x[0, 0].numpy(), np.ones((2, 2)))
    for _ in range(2):
        room = np.maximum(ndimage.rank_filter(y, 6, 3, mode="nearest") - y, 0) / 4
        stock = np.maximum(y - ndimage.rank_filter(y, 2, 3, mode="nearest"), 0) / 4
        smooth, y = ndimage.gaussian_filter(y, 1, mode="nearest", radius=2), y.copy()
        for p, q in ((np.s_[::2], np.s_[1::2]), (np.s_[:, ::2], np.s_[:, 1::2])):
            flow = np.clip(
                smooth[q] - smooth[p], -np.minimum(room[p], stock[q]), np.minimum(room[q], stock[p])
            )
            y[p] -= flow
            y[q] += flow
    close(reverse_diffusion(x, iterations=2)[0, 0], torch.from_numpy(y))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=27))
def test_the_selection_network_finds_every_rank(values):
    assert [select(values, (rank,), min, max)[0] for rank in range(len(values))] == sorted(values)


def test_the_papers_ratios_on_its_phantom():
    truth = tissue_phantom()
    coarse = means(truth, (2, 2))
    ours, theirs = reverse_diffusion(coarse), cubic(coarse, (2, 2))
    assert relative_error(ours, truth) < 0.58 * relative_error(theirs, truth)
    assert site_disagreement(ours, truth) < 0.27 * site_disagreement(theirs, truth)
    coarse = means(add_noise(truth, 0.12 * 130, seed=0), (2, 2))
    assert relative_error(reverse_diffusion(coarse), truth) < relative_error(
        cubic(coarse, (2, 2)), truth
    )


def test_ahead_of_cubic_on_a_3d_phantom():
    truth = tissue_phantom((128, 160, 144))[..., 30:90, 40:100, :]
    coarse = means(truth, (2, 2, 2))
    assert relative_error(reverse_diffusion(coarse), truth) < 0.7 * relative_error(
        cubic(coarse, (2, 2, 2)), truth
    )


@pytest.mark.parametrize("factors", [(2, 2, 2), (1, 1, 3)])
def test_the_smooth_start_is_ahead_of_cubic_on_anatomy(factors):
    truth = brain()[..., :70, :, :42]
    coarse = means(truth, factors)
    ours = reverse_diffusion(coarse, factor=factors, **SMOOTH)
    assert relative_error(ours, truth) < 0.95 * relative_error(cubic(coarse, factors), truth)


def test_the_smooth_start_is_exact_for_polynomials():
    truth = ((torch.arange(60).double() / 60) ** 5 + torch.arange(60).double() / 60)[None, None]
    found = reverse_diffusion(means(truth, (3,)), factor=3, start="smooth", iterations=0)
    close(found[..., 12:-12], truth[..., 12:-12])


@pytest.mark.parametrize("start", ["nearest", "smooth"])
def test_gradcheck(start):
    inputs = (randn(1, 1, 4, 5).requires_grad_(), torch.tensor(0.7).double().requires_grad_())
    assert torch.autograd.gradcheck(
        lambda x, rate: reverse_diffusion(x, iterations=3, start=start, rate=rate),
        inputs,
        fast_mode=True,
    )


@pytest.mark.parametrize("factor", [0, 1.5, -2, (2, 0), (2, 2, 2), True])
def test_bad_factors_are_refused(factor):
    with pytest.raises(ValueError, match="factor="):
        reverse_diffusion(randn(1, 1, 4, 5), factor=factor)


def test_an_output_past_memory_is_refused():
    with pytest.raises(MemoryError, match="40000 x 50000 x 60000 needs about"):
        reverse_diffusion(randn(1, 1, 4, 5, 6), factor=10_000)
