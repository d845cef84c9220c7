"""Weighted diffusion against a direct solve, and its laws."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdiff as td
from scripts.counting import call_of, count
from tests.helpers import close, noisy_ball, randn, rms, saved_volumes
from tests.schemes.weighted.reference import direct, rand

EXACT = {"iterations": None, "tolerance": 1e-13}
CASES = [((7,), None), ((5, 7), (1.0, 2.5)), ((3, 5, 4), (1.3, 1.0, 3.0))]


def problem(shape, samples=2, channels=2, decades=2, seed=0):
    """An image, conductances, and a fidelity with unknown, known and fixed voxels."""
    m = rand(samples, 1, *shape, seed=seed + 2)
    m = torch.where(m < 0.4, 0.0, torch.where(m > 0.85, math.inf, m))
    m.flatten(1)[:, 0] = 0.5
    w = 10 ** (-decades * rand(samples, len(shape), *shape, seed=seed + 1))
    return randn(samples, channels, *shape, seed=seed), w, m


@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    steps=st.lists(st.sampled_from([1.0, 1.3, 3.0]), min_size=3, max_size=3),
    tau=st.sampled_from([0.1, 1.0, 300.0]),
    by_channel=st.booleans(),
)
def test_it_solves_the_system_over_six_orders_of_magnitude(shape, steps, tau, by_channel):
    (x, w, m), spacing = problem(shape, decades=6), steps[: len(shape)]
    each = torch.stack([w, w.flip(0) if by_channel else w], 1)
    y = td.WeightedDiffusion(tau=tau, **EXACT)(
        x, each if by_channel else w, fidelity=m, spacing=spacing
    )
    for n, c in ((0, 0), (1, 1)):
        close(y[n, c], direct(x[n, c], each[n, c], m[n, 0], tau, spacing), 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_float32_keeps_weak_arcs_beside_strong_ones(scale):
    """A block hangs on its surroundings by arcs of 1e-6, and a coarse cell covers it exactly."""
    region = torch.zeros(1, 1, 32, 32, dtype=torch.float64)
    region[..., 8:16, 16:24] = 1
    w, m = td.conductance(region, 0.01, floor=1e-6), torch.zeros(32, 32).double()
    m[0], m[-1] = math.inf, math.inf
    x = torch.linspace(0, 1, 32).double()[:, None].expand(1, 1, 32, 32)
    y = td.WeightedDiffusion(iterations=60)(x.float() * scale, w, fidelity=m)
    close(y[0, 0].double() / scale, direct(x[0, 0], w[0], m), 2e-3)


@pytest.mark.parametrize(("shape", "spacing"), [*CASES, ((4, 5, 37), (1, math.inf, 1))])
def test_the_kernels_take_the_same_steps_as_the_definition(shape, spacing):
    found = []
    for backend in ("fused", "shift", "conv"):
        x, w, m = (each.requires_grad_() for each in problem(shape))
        layer = td.WeightedDiffusion(tau=5.0, iterations=2, backend=backend)
        solution = layer.solve(x, w, fidelity=m, spacing=spacing)
        gradients = torch.autograd.grad(solution.image, (x, w, m), randn(*x.shape, seed=5))
        found.append([solution.image, solution.history["residual"], *gradients])
    close(found[0], found[1])
    close(found[0], found[2])


@pytest.mark.parametrize("by_sample", [False, True])
def test_threads_and_groups_of_channels_change_nothing(by_sample, two_threads, monkeypatch):
    x, w, m = problem((23, 9, 12), channels=3)
    m = m if by_sample else m.repeat(1, 3, 1, 1, 1).roll(1, 2)
    layer = td.WeightedDiffusion(iterations=50, tolerance=1e-5)
    expected = layer.solve(x, w, fidelity=m)
    monkeypatch.setattr("torchdiff.kernels.threads._WORTH_A_THREAD", 1)
    for voxels in (1, x[0, 0].numel()):
        monkeypatch.setattr("torchdiff.solvers.conjugate.cpu._GROUP", voxels)
        found = layer.solve(x, w, fidelity=m)
        close([found.image, found.history], [expected.image, expected.history], 1e-13)


@pytest.mark.parametrize(("shape", "spacing"), CASES)
@pytest.mark.parametrize(
    "options", [EXACT, {"iterations": 2, "gradient": "unrolled"}], ids=["implicit", "unrolled"]
)
def test_gradients_of_the_image_the_conductances_the_fidelity_and_tau(shape, spacing, options):
    x, w, kinds = problem(shape)

    def function(x, w, m, tau):
        fidelity = torch.where(kinds.isinf(), math.inf, m * kinds.nan_to_num(posinf=1))
        call = {"conductance": w, "fidelity": fidelity, "spacing": spacing}
        return td.functional.weighted_diffusion(x, tau=tau, **options, **call)

    leaves = [x, w, 1 + rand(*x.shape), torch.tensor(2.0).double()]
    leaves = [each.requires_grad_() for each in leaves]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=True)
    if options is EXACT:
        assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


def test_a_wall_and_an_unknown_voxel_have_one_sided_gradients():
    x, w, m = problem((5, 7), 1, 1)
    w[0, 0, 2, 3], m[0, 0, 1, 1] = 0, 0
    y = td.WeightedDiffusion(**EXACT)(x, w.requires_grad_(), fidelity=m.requires_grad_())
    y.square().sum().backward()
    for leaf, place in ((w, (0, 0, 2, 3)), (m, (0, 0, 1, 1))):
        leaf.data[place] = 1e-8
        change = direct(x[0, 0], w[0], m[0, 0]).square().sum() - y.square().sum()
        leaf.data[place] = 0
        close(leaf.grad[place], change / 1e-8, 1e-3)


@pytest.mark.parametrize("backend", ["fused", "shift"])
@pytest.mark.parametrize("tau", [1e3, 1e5])
def test_regions_behind_walls_converge_to_their_own_levels(tau, backend):
    x, w = rand(2, 2, 21, 19).float(), (rand(2, 2, 21, 19, seed=1) > 0.5).float()
    y = td.WeightedDiffusion(tau=tau, iterations=None, tolerance=1e-4, backend=backend)(x, w)
    close(y[1, 0].double(), direct(x[1, 0], w[1], torch.ones(()), tau), 5e-3)


@pytest.mark.parametrize("tau", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_long_diffusion_keeps_the_mean_in_float32(tau, tolerance):
    x = rand(1, 1, 13, 11).float()
    y = td.WeightedDiffusion(tau=tau, iterations=20, tolerance=tolerance)(x)
    close(y, x.mean().expand_as(x), 1e-3)


def test_unrolled_gradients_hold_for_a_constant_image_and_an_unknown_voxel():
    found = []
    for gradient in ("implicit", "unrolled"):
        x = torch.tensor([[[0.0, 5, 1, 2], [3, 3, 3, 3]]], requires_grad=True)
        m = torch.tensor([[[1.0, 0, 1, 1]]], requires_grad=True)
        y = td.WeightedDiffusion(gradient=gradient)(x, fidelity=m)
        found.append(torch.autograd.grad(y[..., 1].sum(), (x, m)))
    close(*found, 1e-3)


def test_function_transforms_give_the_same_gradient():
    x, w, m = problem((5, 6))
    layer = td.WeightedDiffusion(iterations=3)

    def loss(x, w, m):
        return layer(x[None], w[None], fidelity=m).square().sum()

    found = torch.func.vmap(torch.func.grad(loss, 1))(x, w, m)
    layer(x, w.requires_grad_(), fidelity=m).square().sum().backward()
    close(found, w.grad)


def test_memory_does_not_grow_with_the_iterations_and_channels_share_the_weights():
    x, w, _ = problem((9, 10), channels=16)
    for iterations in (2, 20):
        layer = td.WeightedDiffusion(iterations=iterations)
        kept = saved_volumes(lambda x, layer=layer: layer(x, w.requires_grad_()), x)[1]
        assert kept < 1.3
    shape, peaks = (1, 16, 32, 32), []
    for own in ((1, 2, 32, 32), (1, 16, 2, 32, 32)):
        given = torch.empty(own, device="meta")
        peaks.append(count(call_of(layer, shape, False, conductance=given)).peak)
    assert peaks[0] < 0.7 * peaks[1]


def test_the_iterations_hardly_grow_with_the_size():
    taken = []
    for side in (16, 128):
        m = torch.zeros(side, side)
        m[:, 0] = m[0] = math.inf
        layer = td.WeightedDiffusion(iterations=None, tolerance=1e-6)
        taken.append(int(layer.solve(randn(1, 1, side, side), fidelity=m).iterations))
    assert taken[1] <= taken[0] + 5


def test_a_tolerance_is_reported_and_a_miss_is_named():
    x, w, _ = problem((21, 18), decades=4)
    solution = td.WeightedDiffusion(tau=50.0, iterations=None, tolerance=1e-6).solve(x, w)
    assert solution.history["residual"].shape == (solution.iterations.max(), 2, 2)
    assert (solution.details["residual"] <= 1e-6).all()
    assert rms(solution.image[0, 0] - direct(x[0, 0], w[0], torch.ones(()), 50.0)) < 1e-5
    with pytest.warns(UserWarning, match="solution did not converge.*after 2 iterations"):
        y = td.WeightedDiffusion(tau=50.0, iterations=2, tolerance=1e-6)(x.requires_grad_(), w)
    with pytest.warns(UserWarning, match="gradient did not converge"):
        y.square().sum().backward()
    with pytest.warns(UserWarning, match="finer than float32"):
        td.WeightedDiffusion(iterations=None, tolerance=1e-10)(x.float(), w)


def test_fixed_voxels_stay_and_unknown_values_and_the_last_plane_are_ignored():
    x, w, m = problem((9, 8))
    layer, spoiled = td.WeightedDiffusion(iterations=2), w.clone()
    spoiled[:, 0, -1] = spoiled[:, 1, :, -1] = math.nan
    y = layer(x, w, fidelity=m)
    close(layer(x.where(m > 0, 1e6), spoiled, fidelity=m), y, 0)
    close(y.where(m.isinf(), x), x, 0)
    close(td.WeightedDiffusion(tau=0.0)(x, w), x, 0)


@pytest.mark.parametrize("backend", ["fused", "shift"])
def test_a_region_without_a_known_voxel_is_named_and_disturbs_no_other(backend):
    x, w, m = problem((9, 8), 1)
    w[:, 0, 4], m[:, :, 5:] = 0, 0
    layer = td.WeightedDiffusion(**EXACT, backend=backend)
    with pytest.warns(UserWarning, match="32 voxels of fidelity 0 are cut off"):
        y = layer(x.requires_grad_(), w.requires_grad_(), fidelity=m)
    close(y[:, :, 5:], x[:, :, 5:], 0)
    close(y[0, 0, :5], direct(x[0, 0, :5], w[0, :, :5], m[0, 0, :5]))
    y.square().sum().backward()
    assert x.grad.isfinite().all() and w.grad.isfinite().all()


def test_a_nan_in_one_channel_is_a_mask_for_that_channel():
    x, w, _ = problem((9, 8))
    x[0, 1, 3, 4] = math.nan
    layer = td.WeightedDiffusion()
    close(layer(x, w), layer(x.nan_to_num(), w, mask=x.isfinite()).where(x.isfinite(), x))


@pytest.mark.parametrize("backend", ["fused", "shift"])
def test_an_overflowed_gradient_shows_as_a_loss_scaler_needs(backend):
    x, incoming = randn(1, 1, 5, 6).requires_grad_(), randn(1, 1, 5, 6)
    incoming[0, 0, 2, 2] = math.inf
    td.WeightedDiffusion(backend=backend)(x).backward(incoming)
    assert not x.grad.isfinite().all()


def test_each_sample_keeps_its_conductances_beside_its_spacing():
    (x, w, m), steps = problem((6, 7)), [(1.0, 2.0), (3.0, 1.0)]
    layer, w = td.WeightedDiffusion(), torch.stack([w, 2 * w], 1)
    alone = [layer(x[n, None], w[n, None], fidelity=m[n], spacing=steps[n]) for n in range(2)]
    close(layer(x, conductance=w, fidelity=m, spacing=steps), torch.cat(alone))


def test_bad_input_is_named():
    (x, w, m), layer = problem((6, 7)), td.WeightedDiffusion()
    for call, text in (
        ({"conductance": w[..., 1:]}, r"needs \(2, 2, 6, 7\)"),
        ({"conductance": -w}, "conductance=-.* is out of range"),
        ({"conductance": w * math.nan}, "conductance=nan"),
        ({"fidelity": -1}, "fidelity=-1 is out of range"),
        ({"fidelity": m * math.nan}, "fidelity=nan"),
    ):
        with pytest.raises(ValueError, match=text):
            layer(x, **call)
    with pytest.raises(ValueError, match="both None"):
        td.WeightedDiffusion(iterations=None)


def test_conductance_is_the_edge_stop_of_the_slope():
    guide = randn(2, 2, 5, 7)
    guide[0, :, 2, 3] = math.nan
    w = td.conductance(guide, kappa=1.5, spacing=(2.0, 5.0))
    for axis, h in ((0, 1.0), (1, 2.5)):
        g = (-(guide.diff(dim=axis + 2) / (1.5 * h)).square().sum(1)).exp().nan_to_num()
        close(w[:, axis], torch.nn.functional.pad(g, (0, axis, 0, 1 - axis)))
    leaves = [randn(1, 2, 5, 7).requires_grad_(), (1 + rand(1, 1, 5, 7)).requires_grad_()]
    assert torch.autograd.gradcheck(td.conductance, leaves, fast_mode=True)


def test_conductance_follows_a_rule_and_is_the_same_in_pieces(monkeypatch):
    x, rule = noisy_ball(70, 9), td.NoiseScaled(2.0)
    expected = td.conductance(x, 10.0, floor=0.01)
    assert expected[:, 0, :-1].min() == 0.01
    monkeypatch.setattr("torchdiff.core.piecewise._PIECE", 1)
    close(td.conductance(x, rule, sigma=5.0, floor=0.01), expected, 1e-6)
