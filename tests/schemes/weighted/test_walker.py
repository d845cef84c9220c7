"""The random walker against a direct solve, and the promises that it shares with every layer."""

import functools
import math

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchdiff as td
from tests import test_calls, test_contract, test_networks
from tests.helpers import ball, close, noisy_ball, randn
from tests.schemes.weighted.reference import direct, rand


def scattered(*shape, labels=3, seed=0):
    """Seeds on a tenth of the voxels, with every label in every sample."""
    seeds = (rand(*shape, seed=seed) * 10 * labels).long() + 1
    seeds.flatten(1)[:, :labels] = torch.arange(1, labels + 1)
    return seeds * (seeds <= labels)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((11,), None), ((9, 7), (1.0, 2.5)), ((5, 7, 6), (1.3, 1.0, 3.0))]
)
def test_probabilities_and_gradients_are_those_of_a_direct_solve(shape, spacing):
    image, seeds = randn(2, 2, *shape), scattered(2, 1, *shape)
    layer = td.RandomWalker(kappa=2.0, tolerance=1e-13, spacing=spacing)
    p, w = layer(image, seeds), td.conductance(image, 2.0, spacing=spacing, floor=1e-6)
    held = torch.where(seeds[1, 0] > 0, math.inf, 0)
    for k in range(3):
        close(p[1, k], direct(seeds[1, 0] == k + 1, w[1], held, spacing=spacing), 1e-8)
    for same in (
        layer(seeds, conductance=w),
        layer(None, seeds[:, 0].float(), conductance=w),
        layer(image, seeds.numpy(), conductance=w),
        td.functional.random_walker(image, seeds, kappa=2.0, tolerance=1e-13, spacing=spacing),
    ):
        close(same, p, 1e-12)
    kappa = torch.tensor(2.0).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda image, kappa: layer(image, seeds, kappa=kappa),
        [image.requires_grad_(), kappa],
        fast_mode=True,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sigma", [0.0, 6.0])
def test_the_defaults_segment_from_one_seed_each_at_any_scale(sigma):
    truth = 1 + (ball(41, 45) > 130)

    image, seeds = 60.0 * truth + sigma * randn(1, 1, 41, 45).float(), torch.zeros_like(truth)
    seeds[..., 3, 22], seeds[..., 20, 22] = 1, 2
    p = td.RandomWalker()(image, seeds)
    assert (p.argmax(1, keepdim=True) + 1 == truth).all()
    close(td.RandomWalker()(image * 1e-5, seeds), p, 1e-3)


@pytest.mark.parametrize("nested", [False, True])
def test_a_closed_region_without_seeds_takes_its_level_from_its_surroundings(nested):
    image, seeds = torch.zeros(1, 1, 32, 32), torch.zeros(1, 1, 32, 32, dtype=torch.uint16)
    image[..., 3:27, 10:20], image[..., 5:12, 12:17] = 1, 1 + nested
    seeds[..., 0, :], seeds[..., -1, :] = 1, 2
    p, marks = td.RandomWalker(kappa=0.1)(image, seeds), seeds[0, 0].long()
    w, held = td.conductance(image, floor=1e-6)[0], torch.where(marks > 0, math.inf, 0)
    close(p[0, 0].double(), direct(marks == 1, w, held), 5e-3)


def test_unconverged_probabilities_are_valid_and_do_not_depend_on_the_batch():
    image, seeds = randn(2, 1, 21, 18), scattered(2, 1, 21, 18, labels=4)
    seeds[1][seeds[1] % 2 == 0] = 0
    layer = td.RandomWalker(kappa=0.7, iterations=1, tolerance=None)
    p = layer(image, seeds)
    assert p.min() >= 0 and not p[1, 1::2].any()
    close(p.sum(1), torch.ones_like(p[:, 0]))
    close(layer(image[1:], seeds[1:]), p[1:, :3])
    assert (layer(image, seeds.clamp_max(1)) == 1).all()


def test_a_region_or_a_sample_without_seeds_is_named():
    image, seeds = randn(2, 1, 9, 8).requires_grad_(), scattered(2, 1, 9, 8)
    seeds[0, :, 5:], seeds[1] = 0, 0
    mask = (torch.arange(9) != 4)[:, None]
    with pytest.warns(UserWarning, match="96 voxels are reached by no seed"):
        p = td.RandomWalker(kappa=2.0)(image, seeds, mask=mask)
    assert not p[:, :, 4].any() and (p[:, :, 5:] == 1 / 3).all() and (p[1, :, :4] == 1 / 3).all()
    close(p[:1, :, :4], td.RandomWalker(kappa=2.0)(image[:1, :, :4], seeds[:1, :, :4]), 1e-3)
    p.square().sum().backward()
    assert image.grad.isfinite().all()


def test_bad_input_is_named():
    image, seeds, layer = randn(1, 1, 9, 8), scattered(1, 1, 9, 8), td.RandomWalker()
    for given, text in (
        (0 * seeds, "there are no seeds"),
        (seeds - 1, "seeds holds -1"),
        (seeds / 2, "fractions"),
        (seeds.repeat(1, 2, 1, 1), "2 channels"),
        (seeds[..., 1:], "seeds has shape"),
    ):
        with pytest.raises(ValueError, match=text):
            layer(image, given)
    with pytest.raises(ValueError, match="labels=2"):
        td.RandomWalker(labels=2)(image, seeds)
    with pytest.raises(TypeError, match=r"layer\(image, seeds\)"):
        layer(image)
    with pytest.raises(ValueError, match="no effect"):
        layer(image, seeds, conductance=td.conductance(image), kappa=1.0)


class Seeded(td.RandomWalker):
    """With seeds of its own and two labels, it takes the calls of a filter of two channels."""

    def seeds(self, x):
        index = torch.arange(math.prod(x.shape[2:]), device=x.device).reshape(x.shape[2:])
        return (index % 17 == 3) + 2 * (index % 17 == 11)

    def forward(self, x, **call):
        return super().forward(x, self.seeds(x), **call)

    def solve(self, x, **call):
        return super().solve(x, self.seeds(x), **call)


MAKE = functools.partial(Seeded, labels=2, iterations=2, tolerance=None, floor=0.01)


@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        (test_contract.test_to_moves_the_layer, ()),
        (test_contract.test_gradients_reach_the_input_and_every_parameter, (test_contract.VOLUME,)),
        (test_contract.test_second_derivatives, ()),
        (test_contract.test_layouts_and_batches, (test_contract.SLICE,)),
        (test_contract.test_types, ()),
        (test_contract.test_autocast_and_inference_mode, ("auto",)),
        (test_contract.test_autocast_and_inference_mode, ("conv",)),
        (test_networks.test_a_subclass_comes_back_as_it_went_in, (True,)),
        (test_networks.test_the_spacing_is_the_calls_then_the_constructors_then_the_images, ()),
        (test_networks.test_a_likely_mistake_in_the_axes_is_named, ((20, 22, 3),)),
        (test_networks.test_a_result_can_be_changed_in_place, ("auto",)),
        (test_calls.test_channels_last_stays_so, ()),
        (test_calls.test_an_empty_batch_gives_everything_a_gradient, ()),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_contract_of_every_layer(test, arguments, monkeypatch):
    monkeypatch.setitem(test_contract.FUNCTIONS, "seeded", None)
    test(MAKE, *arguments)


def test_a_stored_layer_is_the_same_layer(tmp_path):
    layer = td.RandomWalker(labels=4, learn=True, sigma=4.0, iterations=30, tolerance=1e-3)
    layer.raw_kappa.data += 0.3
    td.save(layer, tmp_path / "layer.json")
    call = (noisy_ball(12, 13), scattered(1, 1, 12, 13))
    close(td.load(tmp_path / "layer.json")(*call), layer(*call), 0)


def test_fixed_iterations_need_no_sync_on_a_device():
    layer = td.RandomWalker(labels=3, iterations=2, tolerance=None)
    with FakeTensorMode():
        image = torch.empty(2, 1, 9, 8, device="cuda")
        assert layer(image, image.long(), mask=image > 0).shape == (2, 3, 9, 8)
        with pytest.raises(ValueError, match="labels=3"):
            td.RandomWalker(iterations=2)(image, image.long())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "whole"),
    [
        ({}, True),
        ({}, False),
        ({"labels": 3, "iterations": 1, "tolerance": None, "backend": "shift"}, True),
        ({"labels": 3, "backend": "shift"}, False),
    ],
)
def test_it_compiles_with_its_gradient(options, whole):
    torch.compiler.reset()
    layer, seeds = td.RandomWalker(**options), scattered(2, 1, 4, 3)
    w, found = rand(2, 2, 4, 3).requires_grad_(), []
    for each in (layer, torch.compile(layer, fullgraph=whole, backend="aot_eager")):
        p = each(seeds, conductance=w)
        found.append([p, *torch.autograd.grad(p.square().sum(), w)])
    close(*found)


@pytest.mark.slow
def test_it_exports_with_a_number_of_iterations():
    image, seeds = randn(2, 1, 4, 3), scattered(2, 1, 4, 3)
    layer = td.RandomWalker(kappa=2.0, iterations=1, tolerance=None)
    other = (image.flip(2), seeds.flip(3).clamp_max(2))
    close(torch.export.export(layer, (image, seeds)).module()(*other), layer(*other))
    with pytest.raises(ValueError, match="give a number of iterations"):
        torch.export.export(td.RandomWalker(kappa=2.0, labels=3), (image, seeds))
