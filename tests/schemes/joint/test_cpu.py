"""The kernels of the series' noise and local signals give what the tensor operations give."""

import pytest
import torch

from tests.helpers import close, randn
from torchdiff.measure.noise import marchenko_pastur as law
from torchdiff.schemes.joint import cpu, equations

CASES = [((7, 10, 11), (0, 1, 2)), ((3, 17, 16), (1, 2)), ((15, 9), (0, 1)), ((250,), (0,))]


def series(shape, volumes):
    """Two samples of noise, with a bright time course in a part, and some voxels left out."""
    x = randn(2, volumes, *shape, dtype=torch.float32)
    x[:, :, :2] += 5 * randn(2, volumes, *[1] * len(shape), seed=1, dtype=torch.float32)
    return x, randn(2, 1, *shape, seed=2) > -1


@pytest.mark.parametrize("volumes", [1, 8, 13])
@pytest.mark.parametrize(("shape", "axes"), CASES)
def test_local_signals(shape, axes, volumes):
    x, valid = series(shape, volumes)
    correlation = torch.full((2, 1, len(shape)), 0.2)
    locality = equations.Locality(0.9 * valid, axes, correlation, torch.tensor([1.0, 1.4]))
    removed = randn(*x.shape, seed=3, dtype=torch.float32) * valid
    expected = equations.local_signals(x, removed, locality)
    assert expected.abs().max() > 0.1
    close(cpu.local_signals(x, removed, locality), expected, 1e-3)


@pytest.mark.parametrize("volumes", [2, 8, 21])
@pytest.mark.parametrize(("shape", "axes"), CASES)
def test_window_statistics(shape, axes, volumes, monkeypatch):
    x, valid = series(shape, volumes)
    x[:, 1] = 7.0  # a blank volume
    found = law.take_windows(x, valid, axes)
    monkeypatch.setattr(law, "concrete", lambda x: False)
    for own, expected in zip(found[2:], law.take_windows(x, valid, axes)[2:], strict=True):
        torch.testing.assert_close(own, expected)
