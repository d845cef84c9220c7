"""The kernels of the series' noise and local signals give what the tensor operations give."""

import pytest
import torch

from tests.helpers import close, randn
from torchdiff.measure.noise import marchenko_pastur as law
from torchdiff.measure.noise import spectra_cpu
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


@pytest.mark.parametrize("size", [1, 2, 3, 21, 40])
def test_the_kernel_finds_the_eigenvalues_that_lapack_finds(size):
    generator = torch.Generator().manual_seed(size)
    values = torch.randn(8, 37, size, 60, generator=generator, dtype=torch.float64)
    values[1] *= torch.logspace(0, -8, size).unsqueeze(1)  # graded
    values[2] += 1e4 * values[2, :, :1]  # one strong signal
    values[3, :, ::3] = 0  # blank volumes
    values[4, :, :, 2:] = 0  # fewer voxels than volumes
    values[5] = values[5, :, :1].clone() * torch.logspace(-30, 30, 37).reshape(-1, 1, 1)  # copies
    values[6] = torch.eye(size, 60) * values[6, :, :, :1].round()  # diagonal, with ties
    values[7, ::2] = 0
    covariance = values @ values.mT
    expected = torch.linalg.eigvalsh(covariance)
    error = (spectra_cpu.eigenvalues(covariance) - expected).abs()
    assert (error <= 1e-14 * expected.sum(2, keepdim=True)).all()
