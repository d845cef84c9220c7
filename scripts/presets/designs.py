"""The stages of the newest learned stencils, and the weights that their training starts from."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import torchdiff as td
from torchdiff.schemes.filter_bank.equations import Weights


class Design(NamedTuple):
    halvings: tuple[int, ...]
    starts: tuple[int, ...]
    """For each stage, the stage of version 2 that it starts as."""
    hidden: int
    memory: int

    @property
    def dilations(self) -> tuple[int, ...]:
        return (1,) * len(self.halvings)


_SLICES = Design((2, 2, 1, 1, 1, 1, 0, 0, 0, 0, 0), (0, 1, 0, 1, 3, 5, 0, 1, 3, 5, 6), 32, 8)
DESIGNS = {
    ("mri", 3): Design((2, 2, 1, 1, 1, 0, 0, 0, 0), (0, 1, 0, 1, 3, 0, 1, 3, 6), 24, 6),
    ("ct", 3): Design((2, 1, 1, 1, 0, 0, 0, 0, 0), (0, 0, 1, 3, 0, 1, 3, 5, 6), 32, 8),
    ("mri", 2): _SLICES,
    ("ct", 2): _SLICES,
}
_COARSE_STEP = 0.3  # until the fine stages have learned to build on the coarse ones


def initial_weights(name: str, rank: int) -> dict[str, Tensor]:
    """Stages of version 2, with the hidden units and the memories that weigh most."""
    design, old = DESIGNS[name, rank], td.pretrained(name, version=2, ndim=rank)
    weights, stages = Weights(**old.weights), []
    count = weights.analysis.shape[1]
    kept = weights.encode[1:, :, count:-1].norm(dim=(0, 1)).topk(design.memory).indices
    outputs = torch.cat([torch.arange(count), count + kept])
    last = torch.tensor([-1])  # the constant
    for start, halvings in zip(design.starts, design.halvings, strict=True):
        analysis, encode, decode, synthesis, pull = weights.stage(start)
        units = (decode[:, :-1].norm(dim=0) * encode.norm(dim=1)).topk(design.hidden).indices
        encode = encode[units][:, torch.cat([outputs, last])]
        if start == 0:  # it had no memory, so these were never trained
            encode[:, count:-1] = 0
        stages.append(
            [
                F.pad(analysis, [0, 2 * (rank == 2)]),  # the taps in the neighbouring slices
                encode,
                decode[outputs][:, torch.cat([units, last])],
                synthesis * (_COARSE_STEP if halvings else 1),
                pull,
                old.adaptation[start][torch.cat([torch.arange(count), count + units, last])],
            ]
        )
    parts = map(torch.stack, zip(*stages, strict=True))
    return dict(zip([*Weights._fields, "adaptation"], parts, strict=True))
