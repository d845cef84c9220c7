import math

import pytest
import torch

import torchdiff as td
from tests.helpers import ball, close, noisy_ball, randn, rms, saved_volumes
from torchdiff.functional import implicit_diffusion


def test_damps_a_cosine_as_backward_euler_does_at_unequal_spacing():
    waves = [torch.cos(math.pi * 2 * (torch.arange(n).double() + 0.5) / n) for n in (20, 15)]
    mode = torch.outer(*waves)[None, None]
    rate = sum((2 - 2 * math.cos(2 * math.pi / n)) / h**2 for n, h in ((20, 1), (15, 2.5)))
    close(
        implicit_diffusion(mode, kappa=1e9, tau=7, cycles=12, spacing=(2, 5)), mode / (1 + 7 * rate)
    )


@pytest.mark.parametrize("tau", [1.0, 20.0, 1e4])
def test_keeps_edges_at_any_tau(tau):
    x = noisy_ball(60, 71)
    y = implicit_diffusion(x, tau=tau)
    assert rms(y - ball(60, 71)) < 2.5
    assert x.min() <= y.min() and y.max() <= x.max()


def test_gradcheck():
    inputs = [randn(1, 1, 5, 7), torch.tensor(2.0).double(), torch.tensor(3.0).double()]

    def function(x, kappa, tau):
        return implicit_diffusion(x, kappa=kappa, tau=tau, cycles=2)

    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize(("backend", "saving"), [("shift", 10), ("fused", 5)])
def test_recomputation_gives_the_same_gradients_from_less_memory(backend, saving):
    x, found = noisy_ball(30, 33).requires_grad_(), []
    for recompute in (False, True):
        layer = td.ImplicitDiffusion(tau=3.0, recompute=recompute, learn=True, backend=backend)
        y, kept = saved_volumes(layer, x)
        found.append((kept, torch.autograd.grad(y, [x, *layer.parameters()], x)))
    assert found[1][0] < found[0][0] / saving
    torch.testing.assert_close(found[0][1], found[1][1])
