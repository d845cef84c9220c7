"""Resolution, from an edge that is slightly tilted against the grid."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_OVERSAMPLING = 4


class MTF(NamedTuple):
    frequencies: Tensor
    """In cycles per pixel, from 0 to 1."""
    response: Tensor
    """The modulation transfer, 1 at frequency 0."""
    rho50: float
    """The frequency at which the response first falls to a half."""


def slanted_edge_mtf(region: Tensor) -> MTF:
    """Measure the modulation transfer function at a straight edge.

    The tilt makes each row sample the edge at another phase. The rows are merged into one
    profile at four samples a pixel, whose derivative's spectrum is the MTF. The contrast must be
    far above the noise, so average many slices first.

    Args:
        region: A 2-D crop, at least 12 pixels each way, with one edge through its middle that
            is 2 to 10 degrees off either axis.
    """
    data = region.detach().cpu().double().squeeze().numpy()
    if data.ndim != 2 or min(data.shape) < 12 or not np.isfinite(data).all():
        raise ValueError(
            f"the region has shape {data.shape}: give a finite 2-D crop of 12x12 or more."
        )
    if abs(data[-1].mean() - data[0].mean()) > abs(data[:, -1].mean() - data[:, 0].mean()):
        data = data.T
    rows, columns = np.arange(data.shape[0]), np.arange(data.shape[1])
    rises, between = np.diff(data, axis=1), columns[:-1] + 0.5
    if not rises.sum():
        raise ValueError("the region holds no edge: crop around one.")
    edge = np.full(len(rows), between[np.abs(rises.mean(0)).argmax()])
    for _ in range(8):  # each row's centroid, within a window around the last fit
        weights = rises * np.exp(-0.5 * ((between - edge[:, None]) / 2.5) ** 2)
        offsets = (weights * (between - edge[:, None])).sum(1) / weights.sum(1).mean()
        slope, intercept = np.polyfit(rows, edge + offsets, 1)
        edge = slope * rows + intercept
    radius = int(min(edge.min(), columns[-1] - edge.max()) * _OVERSAMPLING)
    if abs(slope) * len(rows) < 0.9 or radius < 3 * _OVERSAMPLING:
        raise ValueError(
            "the edge must cross at least one pixel and keep three from the sides: "
            "tilt it more, or crop around it."
        )
    distance = ((columns - edge[:, None]) / np.hypot(1, slope)).ravel() * _OVERSAMPLING
    bins = np.rint(distance - distance.min()).astype(int)
    counts = np.bincount(bins)
    centres, means = (
        np.bincount(bins, v)[counts > 0] / counts[counts > 0] for v in (distance, data.ravel())
    )
    spread = np.diff(np.interp(np.arange(-radius, radius + 1), centres, means))
    spectrum = np.abs(np.fft.rfft(spread * np.hanning(len(spread)), 1024))[
        : 1024 // _OVERSAMPLING + 1
    ]
    frequencies = np.linspace(0, 1, len(spectrum))
    # Binning and differencing each act as a box of one sample.
    response = spectrum / spectrum[0] / np.sinc(frequencies / _OVERSAMPLING) ** 2
    after = int(np.argmax(response < 0.5))
    pair = [after, after - 1]
    rho50 = float(np.interp(0.5, response[pair], frequencies[pair])) if after else np.inf
    return MTF(torch.from_numpy(frequencies), torch.from_numpy(response), rho50)
