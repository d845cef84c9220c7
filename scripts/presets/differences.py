"""The fixed filters that version 3 of the estimate adds: differences between neighbouring voxels.

Learned filters span a whole block, so one edge in it spoils them all. Most of these small ones
miss the edge.
"""

import functools
import itertools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.measure.noise.cells import BLOCK_SIDES


def _filters(rank: int) -> list[Tensor]:
    """For each band, the same difference at every place in a block, shaped (places, 64)."""
    orders = [order for order in itertools.product((0, 1), repeat=rank) if any(order)]
    identity = torch.eye(BLOCK_SIDES[rank])
    return [
        F.normalize(functools.reduce(torch.kron, [identity.diff(n, 0) for n in order]), dim=1)
        for order in [*orders, (2,) * rank]
    ]


def with_differences(weights: dict[str, Tensor], rank: int) -> dict[str, Tensor]:
    """Weights that have these bands too, and give the same results until they are trained."""
    if "robust.filters" in weights:
        return weights
    filters, traits = _filters(rank), len(weights["block.2"])
    bands = len(weights["bands"]) + len(weights.get("coarse.bands", ()))
    summary = 2 * bands + traits + 3  # the bands under each of two gates, and what follows them
    ends = {
        "block.1": [bands],
        "again.own": [bands],
        "context": [bands, 2 * bands],
        "cell.context": [bands, 2 * bands],
        "cell.near": [k * summary + end for k in range(3) for end in (bands, 2 * bands)],
    }

    def widened(name: str) -> Tensor:
        *parts, last = weights[name].tensor_split(ends[name], 1)
        return torch.cat([*[F.pad(part, [0, len(filters)]) for part in parts], last], 1)

    means = torch.block_diag(*[torch.full((len(band),), 1 / len(band)) for band in filters])
    added = {"robust.filters": torch.cat(filters), "robust.means": means}
    return weights | {name: widened(name) for name in ends} | added
