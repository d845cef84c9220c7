import itertools
import math

import diplib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage

import torchdiff as td
from tests.helpers import ball, brain, close, noisy_ball, randn, rms
from torchdiff.functional import perona_malik
from torchdiff.phantoms import add_noise

BACKENDS = pytest.mark.parametrize("backend", ["fused", "shift", "conv"])
LAWS = {
    "exponential": lambda x: np.exp(-(x**2)),
    "rational": lambda x: 1 / (1 + x**2),
    "tukey": lambda x: max(1 - x**2, 0) ** 2,
}


@st.composite
def cases(draw):
    shape = draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
    x = randn(2, draw(st.integers(1, 2)), *shape, seed=draw(st.integers(0, 99)))
    return x, {
        "kappa": draw(st.floats(0.3, 5)),
        "edge_stop": draw(st.sampled_from(list(LAWS))),
        "connectivity": draw(st.integers(1, len(shape))),
        "presmooth": draw(st.sampled_from([0.0, 0.6, 1.1])),
        "spacing": [draw(st.floats(0.4, 3)) for _ in shape],
    }


@given(cases(), st.sampled_from([0.0, 0.7]))
def test_conserves_the_sum_and_makes_no_new_extrema(case, fidelity):
    x, options = case
    y = perona_malik(x, fidelity=fidelity, **options).flatten(2)
    close(y.sum(2), x.flatten(2).sum(2))
    assert (y.amax(2) <= x.flatten(2).amax(2) + 1e-12).all()
    assert (y.amin(2) >= x.flatten(2).amin(2) - 1e-12).all()


@given(cases())
def test_commutes_with_mirroring_transposing_and_negating(case):
    x, options = case
    y = perona_malik(x, **options)
    for axis in range(2, x.ndim):
        close(perona_malik(x.flip(axis), **options), y.flip(axis))
    close(perona_malik(-x, **options), -y)
    order = (0, 1, *reversed(range(2, x.ndim)))
    options["spacing"] = options["spacing"][::-1]
    close(perona_malik(x.permute(order), **options), y.permute(order))


@BACKENDS
@pytest.mark.parametrize("edge_stop", LAWS)
def test_one_step_is_the_equation_written_out(backend, edge_stop):
    x, kappa = randn(1, 2, 3, 4, 5), 2 + randn(1, 2, 3, 4, 5, seed=1).abs()
    u, k, h = x[0].numpy(), kappa[0].numpy(), np.array([1.5, 1.0, 2.0])
    expected = u.copy()
    for p, q in itertools.permutations(np.ndindex(3, 4, 5), 2):
        offset = np.subtract(q, p)
        if np.abs(offset).max() == 1:
            length, d = np.linalg.norm(offset * h), u[:, *q] - u[:, *p]
            ratio = np.linalg.norm(d / (length * (k[:, *p] + k[:, *q]) / 2))
            expected[:, *p] += 0.05 * LAWS[edge_stop](ratio) * d / length**2
    y = perona_malik(
        x,
        kappa=kappa,
        iterations=1,
        time_step=0.05,
        edge_stop=edge_stop,
        connectivity=3,
        spacing=h / 1000,
        backend=backend,
    )
    close(y[0], torch.from_numpy(expected))


@BACKENDS
def test_solves_the_heat_equation_at_unequal_spacing(backend):
    def error(refine):
        shape, spacing = (12 * refine, 10 * refine, 8 * refine), (1.0, 1.5, 2.5)
        mode, rate = torch.ones(shape, dtype=torch.float64), 0.0
        for axis, (n, h) in enumerate(zip(shape, spacing, strict=True)):
            wave = torch.cos(math.pi * (torch.arange(n).double() + 0.5) / n)
            mode = mode * wave.reshape([-1 if a == axis else 1 for a in range(3)])
            rate += (math.pi / (n * h)) ** 2
        count = 20 * refine**2
        y = perona_malik(
            mode[None, None],
            kappa=1e9,
            iterations=count,
            time_step=0.1,
            spacing=spacing,
            backend=backend,
        )
        return float((y - mode * math.exp(-rate * 0.1 * count)).abs().max())

    assert error(1) < 1e-3
    assert error(1) / error(2) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("shape", [(61,), (23, 37), (9, 14, 35)])
@pytest.mark.parametrize(
    ("option", "edge_stop", "kappa", "time_step"),
    [(1, "exponential", 12, 0.1), (2, "rational", 12, 0.1), (3, "tukey", 12 * 2**0.5, 0.05)],
)
def test_matches_medpy(shape, option, edge_stop, kappa, time_step):
    x = noisy_ball(*shape)
    theirs = anisotropic_diffusion(x[0, 0].numpy(), niter=5, kappa=12, gamma=0.1, option=option)
    ours = perona_malik(x, kappa=kappa, time_step=time_step, edge_stop=edge_stop)
    close(ours[0, 0], torch.from_numpy(theirs), 1e-5 * float(x.max() - x.min()))


@pytest.mark.parametrize("shape", [(23, 37), (15, 18, 35)])
@pytest.mark.parametrize(
    ("name", "edge_stop"), [("Gauss", "exponential"), ("quadratic", "rational")]
)
def test_matches_diplib_away_from_the_border(shape, name, edge_stop):
    x = noisy_ball(*shape)
    image = diplib.Image(x[0, 0].numpy(), None)
    theirs = np.asarray(diplib.PeronaMalikDiffusion(image, 5, 12, 0.1, name))
    ours = perona_malik(x, kappa=12, time_step=0.1, edge_stop=edge_stop)[0, 0]
    inner = (slice(5, -5),) * len(shape)
    close(ours[inner], torch.from_numpy(theirs)[inner], 1e-5 * float(x.max() - x.min()))


@pytest.mark.parametrize(
    ("rank", "connectivity", "step"),
    [(1, 1, 1 / 3), (2, 1, 1 / 5), (2, 2, 1 / 7), (3, 1, 1 / 7), (3, 3, 3 / 47)],
)
def test_default_steps_are_gerigs_table(rank, connectivity, step):
    x = torch.zeros(1, 1, *[3] * rank, dtype=torch.float64)
    x.view(-1)[3**rank // 2] = 1
    y = perona_malik(x, kappa=1e9, iterations=1, connectivity=connectivity)
    assert float(y.max()) == pytest.approx(step)


def test_presmoothing_takes_the_conductance_from_a_blurred_copy():
    x = randn(1, 1, 30)
    u = x[0, 0].numpy()
    blurred = u
    for _ in range(2):
        blurred = ndimage.convolve1d(blurred, [0.25, 0.5, 0.25], mode="nearest")
    flux = np.exp(-((np.diff(blurred) / 0.3) ** 2)) * np.diff(u)
    expected = u + np.diff(flux, prepend=0, append=0) / 3
    close(perona_malik(x, kappa=0.3, iterations=1, presmooth=1.0)[0, 0], torch.tensor(expected))


def test_the_bias_term_converges_to_the_solution_of_the_linear_system():
    x = randn(1, 1, 12)
    difference = torch.eye(12).double().diff(dim=0)
    expected = torch.linalg.solve(difference.T @ difference + 0.5 * torch.eye(12), 0.5 * x[0, 0])
    solution = td.PeronaMalik(kappa=1e9, fidelity=0.5, stop=td.SteadyState(1e-10)).solve(x)
    close(solution.image[0, 0], expected)
    assert 20 < solution.iterations < 1000


def test_a_schedule_is_its_steps_in_turn():
    x = expected = randn(2, 1, 9, 11)
    kappas, steps, blurs = [0.5, 1 + randn(2, 1, 9, 11).abs(), 2.0], [0.1, 0.2, 0.05], [0, 1.2, 0.4]
    for kappa, step, blur in zip(kappas, steps, blurs, strict=True):
        expected = perona_malik(expected, kappa=kappa, iterations=1, time_step=step, presmooth=blur)
    close(perona_malik(x, kappa=kappas, iterations=3, time_step=steps, presmooth=blurs), expected)


@BACKENDS
def test_a_mask_is_a_border(backend):
    x, mask = randn(1, 1, 9, 12), torch.zeros(9, 12, dtype=torch.bool)
    mask[2:7, 3:] = True
    options = {"kappa": 2.0, "presmooth": 0.7, "connectivity": 2, "fidelity": 0.2}
    expected = x.clone()
    expected[..., 2:7, 3:] = perona_malik(x[..., 2:7, 3:], **options)
    close(perona_malik(x, mask=mask, backend=backend, **options), expected)


def test_infinite_spacing_filters_slice_by_slice():
    x = randn(1, 1, 7, 9, 4)
    slices = perona_malik(x[0].permute(3, 0, 1, 2), kappa=2.0, connectivity=2, presmooth=0.5)
    whole = perona_malik(x, kappa=2.0, connectivity=3, presmooth=0.5, spacing=(1, 1, math.inf))
    close(whole[0].permute(3, 0, 1, 2), slices)


def test_coupled_channels_share_edges():
    edge = (torch.arange(20) >= 10).double().expand(1, 1, 5, 20)
    x = torch.cat([100 * edge, edge], 1)
    close(perona_malik(x, kappa=5.0), x)
    separate = perona_malik(x, kappa=5.0, coupled=False)
    close(separate[:, 1:], perona_malik(edge, kappa=5.0))
    assert rms(separate - x) > 0.05


def test_a_users_function_and_alpha():
    x = randn(1, 2, 8, 9)
    own = perona_malik(x, kappa=1.0, edge_stop=lambda ratio: 1 / (1 + ratio**3.5))
    close(perona_malik(x, kappa=1.0, edge_stop="rational", alpha=2.5), own)
    with pytest.raises(ValueError, match="no kernel for a user's"):
        perona_malik(x, edge_stop=torch.cos, backend="fused")


def test_solve_gives_the_same_image_and_a_history():
    x, layer = torch.cat([noisy_ball(30, 41), 3 * noisy_ball(30, 41)]), td.PeronaMalik()
    solution = layer.solve(x)
    close(solution.image, layer(x), 1e-4)
    assert solution.iterations.tolist() == [5, 5]
    close(solution.history["threshold"], (2 * td.estimate_noise(x)).expand(5, 2, 1), 1e-5)
    assert (solution.history["change"].diff(dim=0) < 0).all()


@pytest.mark.parametrize(("depth", "ndim"), [(20, 2), (slice(20, 21), 2), (slice(None), 3)])
def test_the_preset_beats_gerigs_rule_on_anatomy(depth, ndim):
    truth = brain()[..., depth]
    x, preset = add_noise(truth, 10.0, seed=0), td.pretrained("mri-fast")
    assert rms(preset(x) - truth) < 0.85 * rms(td.PeronaMalik(iterations=3)(x) - truth)
    close(preset(x), td.pretrained("mri-fast", ndim=ndim)(x), 0)


def test_learned_values_start_where_given_and_read_back():
    options = {"kappa": 30.0, "time_step": 0.1, "presmooth": 0.5, "fidelity": 0.2}
    layer, x = td.PeronaMalik(**options, learn=True), noisy_ball(12, 15)
    for _ in range(2):
        for name, value in options.items():
            assert torch.as_tensor(getattr(layer, name)).item() == pytest.approx(value, rel=1e-5)
        close(layer(x), td.PeronaMalik(**options)(x), 1e-3)


def test_values_that_start_at_zero_can_be_learned():
    layer = td.PeronaMalik(learn=True)
    (layer(noisy_ball(20, 25)) - ball(20, 25)).square().mean().backward()
    assert all(parameter.grad.abs() > 1e-4 for parameter in layer.parameters())


@given(st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4))
def test_no_parameter_value_is_unstable(raws):
    layer, x = td.PeronaMalik(time_step=0.1, iterations=20, learn=True), noisy_ball(7, 8, 9)
    for parameter, raw in zip(layer.parameters(), raws, strict=True):
        parameter.data.fill_(raw)
    y = layer(x)
    assert x.min() - 1e-3 <= y.min() and y.max() <= x.max() + 1e-3
    assert layer.time_step * (6 + layer.fidelity) <= 1 + 1e-5


def test_a_threshold_from_another_network_gets_a_gradient():
    network, x = torch.nn.Conv2d(1, 1, 3, padding=1), randn(2, 1, 8, 9).float()
    td.PeronaMalik()(x, kappa=network(x).exp()).square().sum().backward()
    assert network.weight.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_step": 0.25}, r"0.25 is unstable for 6 neighbours.*at most 0.1666"),
        ({"time_step": 0.15, "fidelity": 1.0}, "at most 0.1428"),
        ({"kappa": 0}, "kappa=0 is out of range"),
        ({"kappa": torch.full((4, 5, 6), -1.0)}, "kappa=-1 is out of range"),
        ({"kappa": math.nan}, "kappa=nan"),
        ({"kappa": [1, 2]}, "2 values for 5 iterations"),
        ({"kappa": torch.ones(3, 3, 3)}, "does not broadcast"),
        ({"kappa": 1.0, "sigma": 2.0}, "sigma has no effect"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": 9, "stop": td.SteadyState()}, "max_iterations"),
        ({"connectivity": 4}, "up to 3"),
        ({"edge_stop": "gauss"}, "choose from exponential"),
        ({"spacing": (1, 1)}, "one positive number per axis"),
        ({"spacing": (1, 0, 1)}, "one positive number per axis"),
        ({"mask": torch.ones(4, 5, 7)}, r"mask has shape \(4, 5, 7\)"),
        ({"backend": "cuda"}, "choose from auto"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        perona_malik(randn(1, 1, 4, 5, 6), **options)
