"""Linear algebra of small symmetric matrices, in a form that can be exported.

ONNX has neither eigenvalues nor inverses, and Apple's GPUs have no eigenvalues. For those two they
are written out as matrix products; otherwise they are torch's own.
"""

import torch
from torch import Tensor

from torchdiff.core.runtime import is_exporting

_SWEEPS = 8  # Jacobi's method converges quadratically: enough for 64 rows in double precision


def _is_written_out(matrix: Tensor) -> bool:
    return is_exporting() or matrix.device.type == "mps"


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues, and the eigenvectors as columns."""
    return by_rotations(matrix) if _is_written_out(matrix) else torch.linalg.eigh(matrix)


def eigenvalues(matrix: Tensor) -> Tensor:
    if _is_written_out(matrix):
        return by_rotations(matrix)[0]
    return torch.linalg.eigvalsh(matrix)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    if _is_written_out(matrix):
        return by_elimination(matrix)
    return torch.linalg.inv_ex(matrix).inverse


def by_rotations(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` by Jacobi's method. Each round turns all rows at once, in pairs."""
    size = matrix.shape[-1]
    places = torch.arange(size, device=matrix.device)
    identity = (places.unsqueeze(1) == places).to(matrix)
    vectors = identity.expand_as(matrix)
    for turn in range(size * (_SWEEPS if size > 2 else 1)):
        partners = (turn % size + size - places) % size
        pairs = (partners.unsqueeze(1) == places).to(matrix) * (1 - identity)
        diagonal, between = (matrix * identity).sum(-1), (matrix * pairs).sum(-1)
        between = (between + between.index_select(-1, partners)) / 2  # equal, but for rounding
        gap = (diagonal.index_select(-1, partners) - diagonal) / 2
        divisor = gap.abs() + (gap.square() + between.square()).sqrt()
        rising = (gap > 0) | ((gap == 0) & (places < partners))
        tangent = torch.where(rising, between, -between) / (divisor + (divisor == 0))
        cosine = (1 + tangent.square()).sqrt().reciprocal().unsqueeze(-1)
        rotation = cosine * (identity + pairs * tangent.unsqueeze(-1))
        matrix, vectors = rotation.mT @ matrix @ rotation, vectors @ rotation
    values, order = (matrix * identity).sum(-1).sort()
    return values, vectors.gather(-1, order.unsqueeze(-2).expand_as(vectors))


def by_elimination(matrix: Tensor) -> Tensor:
    """`inverse` by the method of Gauss and Jordan, which needs no pivoting here."""
    size = matrix.shape[-1]
    identity = torch.eye(size, device=matrix.device).to(matrix)
    both = torch.cat([matrix, identity.expand_as(matrix)], -1)
    for k in range(size):
        row, column = both.narrow(-2, k, 1), both.narrow(-1, k, 1)
        both = both - (column - identity.narrow(1, k, 1)) * (row / row.narrow(-1, k, 1))
    return both.narrow(-1, size, size)
