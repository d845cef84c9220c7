import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchdiff as td
from tests.helpers import close, randn
from torchdiff.solvers.multigrid.equations import Multigrid, Plan, System, gauss_seidel, hierarchy
from torchdiff.solvers.multigrid.run import fused_gauss_seidel


def direct(faces, f):
    index = np.arange(f.numel()).reshape(f.shape[2:])
    matrix = sparse.eye(f.numel())
    for axis, weight in faces.items():
        p, q = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        rise = sparse.eye(f.numel(), format="csr")[q] - sparse.eye(f.numel(), format="csr")[p]
        matrix = matrix + rise.T @ sparse.diags(weight.numpy().ravel()) @ rise
    return torch.from_numpy(spsolve(matrix.tocsc(), f.numpy().ravel())).reshape(f.shape)


@given(
    st.lists(st.integers(2, 13), min_size=1, max_size=3),
    st.sampled_from([0.3, 20.0, 1e4]),
    st.sampled_from([(2, 2), (0, 3), (2, 1)]),
    st.booleans(),
    st.sampled_from(
        [("conv", gauss_seidel), ("shift", gauss_seidel), ("fused", fused_gauss_seidel)]
    ),
)
def test_matches_a_sparse_direct_solve(shape, tau, smoothing, full, smoother):
    f, lengths = randn(1, 1, *shape), (1.0, 3.0, 1.3)[: len(shape)]
    faces = {
        axis: tau / h**2 * (0.4 + randn(*f.diff(dim=axis + 2).shape, seed=axis).sigmoid())
        for axis, h in enumerate(lengths)
    }
    plan = Plan(cycles=30, smoothing=smoothing, full_multigrid=full)
    solver = Multigrid(hierarchy(shape, lengths, tau, None), plan, *smoother)
    close(solver.solve(f, lambda u: (System(faces), f), False)[0], direct(faces, f), 1e-6)


def residuals(x, spacing=None, mask=None, **options):
    found = td.ImplicitDiffusion(kappa=1e9, **options).solve(x, spacing=spacing, mask=mask)
    return (found.history["residual"] / found.details["initial_residual"]).flatten()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("shape", "spacing"), [((128, 128), None), ((97, 61, 7), None), ((47, 41, 17), (1, 1, 4))]
)
def test_the_residual_falls_by_1e4_in_four_cycles(shape, spacing, dtype):
    assert residuals(1000 + randn(1, 1, *shape, dtype=dtype), spacing, tau=20)[-1] < 1e-4


@pytest.mark.parametrize("shape", [(97, 61, 7), (97, 61), (2, 83), (101,)])
@pytest.mark.parametrize("masked", [False, True])
def test_the_residual_keeps_falling_at_a_huge_tau(shape, masked):
    mask = randn(*shape, seed=1) > -2 if masked else None
    found = residuals(randn(1, 1, *shape), mask=mask, tau=1e4, cycles=7)
    assert (found.diff() < 0).all() and found[-1] < 1e-4


def test_coarse_grids_and_full_multigrid_pay():
    x = randn(1, 1, 65, 50)
    plain, one_grid = residuals(x, tau=50), residuals(x, tau=50, levels=1)
    assert plain[-1] < 1e-3 * one_grid[-1]
    assert residuals(x, tau=50, full_multigrid=True)[0] < 0.1 * plain[0]
