"""The linear problem by a sparse direct solve, written without any of the package's code."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve


def direct(x, w, m, tau=1.0, spacing=None):
    """For one channel: x and m shaped (*spatial), and w shaped (axes, *spatial)."""
    x, w, m = (each.detach().double().numpy() for each in (x, w, m.expand_as(x)))
    steps = np.array(spacing or [1.0] * x.ndim)
    finest = min((h for h, n in zip(steps, x.shape, strict=True) if n > 1), default=1)
    index, arcs = np.arange(x.size).reshape(x.shape), sparse.csr_array((x.size, x.size))
    for axis, h in enumerate(steps / finest):
        near, far = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        arcs += sparse.csr_array((tau * w[axis].ravel()[near] / h**2, (near, far)), arcs.shape)
    arcs, is_fixed = arcs + arcs.T, np.isinf(m).ravel()
    laplacian = sparse.diags_array(1.0 * ~is_fixed) @ (sparse.diags_array(arcs.sum(1)) - arcs)
    mass = np.where(is_fixed, 1, m.ravel())
    y = spsolve((laplacian + sparse.diags_array(mass)).tocsc(), mass * x.ravel())
    return torch.from_numpy(y.reshape(x.shape))


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
