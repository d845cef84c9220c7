"""The forms that are exported agree with torch's own."""

import pytest
import torch

from tests.helpers import close, randn
from torchdiff.core import symmetric


@pytest.mark.parametrize("size", [1, 2, 3, 8, 21, 64])
def test_rotations_and_elimination(size):
    samples = randn(3, size, 100) + 50 * randn(3, 1, 100, seed=1)
    matrix = samples @ samples.mT / 100
    matrix[0] = torch.eye(size)  # all tied
    values, vectors = symmetric.by_rotations(matrix)
    close(values, torch.linalg.eigvalsh(matrix), 1e-7)
    close(vectors @ torch.diag_embed(values) @ vectors.mT, matrix, 1e-7)
    close(symmetric.by_elimination(matrix), torch.linalg.inv(matrix), 1e-7)
