"""A GPU kernel is trusted only after a trial. Here the interpreter plays the GPU."""

import warnings

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchdiff as td
from tests.helpers import close, noisy_ball
from torchdiff.kernels import trials
from torchdiff.schemes.filter_bank.device import find_air

gpu = pytest.importorskip("torchdiff.kernels.gpu")

LAYERS = {
    "the explicit step": lambda **o: td.PeronaMalik(kappa=9.0, iterations=2, **o),
    "the learned stencils": lambda **o: td.FilterBankDiffusion(
        ndim=2, dilations=(1,), sigma=5.0, **o
    ),
    "the multigrid smoother": lambda **o: td.ImplicitDiffusion(kappa=9.0, cycles=1, levels=1, **o),
}
EACH = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture
def launches(monkeypatch):
    """The sizes of the images that were launched on."""
    sizes, launch = [], gpu.launch

    def noting(kernel, programs, image, *rest, **constants):
        sizes.append(image.shape[2:])
        launch(kernel, programs, image, *rest, **constants)

    monkeypatch.setattr(gpu, "launch", noting)
    monkeypatch.setattr(trials, "is_gpu", lambda x: True)
    monkeypatch.setattr(trials, "_passed", set())
    monkeypatch.setattr(trials, "_failed", set())
    monkeypatch.setattr("torchdiff.core.runtime.concrete", lambda *values: False)
    return sizes


@pytest.fixture
def x(device):
    return noisy_ball(6, 11).to(device)


@EACH
def test_one_trial_comes_first_and_leaves_the_random_state(launches, x, name):
    state = torch.get_rng_state()
    with torch.inference_mode():
        close(LAYERS[name]()(x), LAYERS[name](backend="shift")(x), 1e-3)
    assert launches[0] != launches[-1] == x.shape[2:]
    assert torch.equal(torch.get_rng_state(), state)
    assert trials.verdicts(x.device) == {name: "passed"}
    launches.clear()
    LAYERS[name]()(x)
    assert set(launches) == {x.shape[2:]}


@EACH
def test_a_trial_does_not_upset_a_checkpoint(launches, x, name):
    x.requires_grad_()
    layers = (LAYERS[name](), LAYERS[name](backend="shift"))
    results = [checkpoint(layer, x, use_reentrant=False).square().sum() for layer in layers]
    close(*[torch.autograd.grad(result, x)[0] for result in results], 0.1)
    assert launches


def fails(*arguments, **constants):
    raise RuntimeError("no compiler")


def writes_ones(kernel, programs, *arguments, **constants):
    [each for each in arguments if isinstance(each, torch.Tensor)][-1].detach().fill_(1)


@EACH
@pytest.mark.parametrize(
    ("launch", "cause"), [(fails, "no compiler"), (writes_ones, "other values")]
)
def test_a_bad_kernel_warns_once_and_is_not_used(launches, monkeypatch, x, name, launch, cause):
    monkeypatch.setattr(gpu, "launch", launch)
    expected = LAYERS[name](backend="shift")(x)
    with pytest.warns(UserWarning, match=f"{name}.*{cause}.*torchdiff doctor") as caught:
        close(LAYERS[name]()(x), expected, 1e-3)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        close(LAYERS[name]()(x), expected, 1e-3)


def test_a_bad_backward_kernel_leaves_the_forward_one_in_use(launches, monkeypatch, x):
    name, launch = "the learned stencils", gpu.launch

    def forward_only(kernel, *arguments, **constants):
        (fails if "backward" in kernel.fn.__name__ else launch)(kernel, *arguments, **constants)

    def gradient(**options):
        return torch.autograd.grad(LAYERS[name](**options)(x).square().sum(), x)[0]

    monkeypatch.setattr(gpu, "launch", forward_only)
    x.requires_grad_()
    with pytest.warns(UserWarning, match="stencils' gradient.*no compiler"):
        close(gradient(), gradient(backend="shift"), 0.1)
    assert trials.verdicts(x.device) == {name: "passed", f"{name}' gradient": "FAILED"}


@pytest.mark.parametrize("axes", [[0, 1, 2], [1, 2]])
def test_the_search_for_air_passes_its_trial(launches, device, axes):
    x = noisy_ball(4, 4, 4).to(device)
    find_air(x, x > 0, x, axes, torch.ones(4), "checkpointed")
    assert trials.verdicts(x.device) == {"the search for air": "passed"}


def test_the_weights_gradients_have_a_trial_too(launches, x):
    LAYERS["the learned stencils"](learn=True).to(x.device)(x)
    assert trials.verdicts(x.device)["the learned stencils' gradient"] == "passed"


@EACH
def test_the_switch_turns_the_kernels_off(launches, monkeypatch, x, name):
    monkeypatch.setenv("TORCHDIFF_NO_TRITON", "1")
    close(LAYERS[name]()(x), LAYERS[name](backend="shift")(x), 1e-3)
    assert not launches


def test_without_triton_auto_is_silent_and_asking_for_it_is_refused(launches, monkeypatch, x):
    monkeypatch.setattr(trials, "has_triton", lambda: False)
    with warnings.catch_warnings(action="error"):
        td.PeronaMalik()(x)
    assert not launches
    with pytest.raises(ImportError, match="pip install triton"):
        td.PeronaMalik(backend="triton")(x)
