"""Palma's step, and the gammas that it is taken with."""

import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import conductance
from torchdiff.core.image import Image
from torchdiff.solvers.explicit.equations import Network

MOST_DECAY = 0.95
_MOST_STEPS = 100
_LAST_GAMMA = 7  # the run ends at gamma_E over this


def network_of(image: Image, edge_stop: str) -> Network:
    """Arcs are weighted by 1 / h^2, but the paper's g takes the raw difference."""
    arcs = neighbourhood(image.lengths, len(image.lengths))
    return Network(tuple(arc._replace(length=1.0) for arc in arcs), edge_stop, coupled=False)


def time_step_of(network: Network) -> float:
    return 1 / (1 + total_weight(network.arcs))


def paper_decay(network: Network, peak: float) -> float:
    """Equations 6 to 8. `peak` is where the edge-stopping function's flux is largest."""
    at_peak = float(conductance(network.edge_stop, torch.tensor(peak**2)))
    return min(1 - 0.25 * at_peak * 2 * len(network.arcs) * time_step_of(network), MOST_DECAY)


def gamma_schedule(
    edge: Tensor, planar: Tensor, aggressiveness: Scalar, decay: Scalar
) -> tuple[list[Tensor], Tensor]:
    """From gamma_E and gamma_F, each step's gamma and how many of the steps each channel takes."""
    gammas = [planar.minimum(edge + aggressiveness * (planar - edge))]
    counts = torch.ones_like(edge, dtype=torch.long)
    while len(gammas) < _MOST_STEPS:
        following = gammas[-1] * decay
        going = following > edge / _LAST_GAMMA
        if not going.any():
            break
        gammas.append(following)
        counts += going
    return gammas, counts
