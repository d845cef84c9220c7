"""Palma's two searches for gamma, on a region's voxels alone."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.arcs import total_weight
from torchdiff.core.edge_stop import EDGE_STOPS, conductance
from torchdiff.kernels.aliases import Array
from torchdiff.kernels.threads import run_in_chunks
from torchdiff.schemes.operational.regions import edge_region, planar_region, thinned
from torchdiff.solvers.explicit.equations import Network

CURVE_POINTS = 32
_BISECTIONS = 12
_SAMPLE = 20_000
# gamma_F achieves this fraction of the possible fall in the planar region's deviation.
_PLANAR_FALL = 0.9
_EDGES_KEPT = 0.99  # gamma_E keeps this fraction of the edge region's deviation


class Response:
    """A region's standard deviation after one step, as a function of gamma."""

    def __init__(self, u: Array, region: Array, network: Network) -> None:
        at = np.stack(np.unravel_index(thinned(region, _SAMPLE), u.shape))
        values, last = u[tuple(at)], np.array(u.shape)[:, None] - 1
        rises = []
        for arc in network.arcs:
            for sign in (1, -1):
                other = at + sign * np.array(arc.offset)[:, None]
                inside = ((other >= 0) & (other <= last)).all(0)
                rises.append(np.nan_to_num(u[tuple(other.clip(0, last))] - values) * inside)
        self._values, self._rises = torch.from_numpy(values).double(), torch.tensor(np.stack(rises))
        weights = torch.tensor([arc.weight for arc in network.arcs]).repeat_interleave(2)
        self._weights = (weights / (1 + total_weight(network.arcs))).to(self._rises)
        self._edge_stop = str(network.edge_stop)
        self.largest = 10 * float(self._rises.abs().max())
        """A gamma at which every arc is open."""

    def __call__(self, gamma: float) -> float:
        moved = self._values
        if gamma > 0:
            r = (self._rises * (EDGE_STOPS[self._edge_stop].peak / gamma)).square()
            moved = moved + self._weights @ (conductance(self._edge_stop, r) * self._rises)
        return float(moved.std(correction=0))

    def reaches(self, target: float) -> float:
        """The gamma at which the deviation falls to `target`, or `largest` if it never does."""
        if not self.largest or self(self.largest) >= target:
            return self.largest
        low, high = math.log(self.largest * 1e-5), math.log(self.largest)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self(math.exp(middle)) > target else (low, middle)
        # Interpolating makes the answer continuous in the data.
        above, below = self(math.exp(low)), self(math.exp(high))
        fraction = min(max((above - target) / (above - below), 0), 1) if above > below else 0
        return math.exp(low + fraction * (high - low))


class Survey(NamedTuple):
    """What the searches found in one channel of one sample. An absent curve is NaN."""

    edge_region: Tensor
    planar_region: Tensor
    edge_gamma: Tensor
    planar_gamma: Tensor
    gammas: Tensor
    edge_deviation: Tensor
    planar_deviation: Tensor


def survey(
    u: Array,
    tissue: Array,
    lengths: tuple[float, ...],
    sigma: float,
    network: Network,
    curves: bool,
) -> Survey:
    """Find the regions and the gammas of one image, which is NaN where it is not valid."""
    edges, planar = np.zeros(u.shape, bool), np.zeros(u.shape, bool)
    gamma_e = gamma_f = 0.0
    on_edges = on_planar = None
    if tissue.any() and network.arcs:
        box = _box_around(tissue)
        u, tissue = np.ascontiguousarray(u[box]), tissue[box]

        def find(start: int, stop: int) -> None:
            if start == 0:
                planar[box] = planar_region(u, tissue, lengths, sigma)
            if stop == 2:
                edges[box] = edge_region(u, tissue, lengths)

        run_in_chunks(find, 2, 10 * u.size)
        if planar.any():
            on_planar = Response(u, planar[box], network)
        else:
            shape = [round(8000 ** (1 / u.ndim))] * u.ndim
            noise = sigma * np.random.default_rng(0).standard_normal(shape, np.float32)
            on_planar = Response(noise, np.ones(shape, bool), network)
        start, end = on_planar(0), on_planar(on_planar.largest)
        gamma_e = gamma_f = on_planar.reaches(start - _PLANAR_FALL * (start - end))
        if edges.any():
            on_edges = Response(u, edges[box], network)
            gamma_e = on_edges.reaches(_EDGES_KEPT * on_edges(0))
    least = min(gamma_e, gamma_f) or 1.0
    gammas = np.geomspace(least / 8, 4 * max(gamma_e, gamma_f, least), CURVE_POINTS)
    deviations = [
        [response(gamma) if response and curves else math.nan for gamma in gammas]
        for response in (on_edges, on_planar)
    ]
    statistics = (np.array(value, np.float64) for value in (gamma_e, gamma_f, gammas, *deviations))
    return Survey(*map(torch.from_numpy, (edges, planar, *statistics)))


def _box_around(region: Array) -> tuple[slice, ...]:
    """The bounding box of a region, with one more voxel on every side."""
    box = []
    for axis in range(region.ndim):
        others = tuple(other for other in range(region.ndim) if other != axis)
        first, last = np.flatnonzero(region.any(others))[[0, -1]]
        box.append(slice(max(first - 1, 0), last + 2))
    return tuple(box)
