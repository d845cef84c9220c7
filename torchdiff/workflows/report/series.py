"""What the report adds for a series: the residual over sigma, and a voxel's time course."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchdiff.measure.metrics import bright_tissue
from torchdiff.workflows.report.figure import Panel, View

_MOST_VALUES = 2_000_000  # in the histogram


def series_findings(
    before: Tensor, after: Tensor, sigma: Tensor, mask: Tensor | None
) -> tuple[View, list[Panel]]:
    """The view and panels for a series. The images and `sigma` are (volumes, 1, *spatial)."""
    residual = torch.where(sigma > 0, (before - after) / sigma, 0.0).nan_to_num(0, 0, 0)[:, 0]
    tissue = bright_tissue(before.mean(0, keepdim=True))
    tissue = (tissue if mask is None else tissue & mask)[0, 0]
    places = (tissue if tissue.any() else ~tissue).nonzero()
    voxel = tuple(places[(places - places.float().mean(0)).norm(dim=1).argmin()].tolist())

    def time_course(axes: Axes) -> None:
        for label, series, colour in (("before", before, "0.6"), ("after", after, "C3")):
            axes.plot(series[:, 0, *voxel], colour, linewidth=1, marker=".", label=label)
        axes.set(title=f"The voxel at {voxel}", xlabel="volume")
        axes.legend(fontsize="small")

    def histogram(axes: Axes) -> None:
        values = residual[:, tissue].numpy().ravel()
        values, edges = values[:: len(values) // _MOST_VALUES | 1], np.linspace(-4, 4, 81)
        if np.any(np.abs(values) < 4):
            axes.hist(values, edges.tolist(), density=True, color="0.6", label="removed")
        axes.plot(edges, np.exp(-(edges**2) / 2) / math.sqrt(math.tau), "C3", label="all the noise")
        axes.set(title="Residual over sigma, in tissue")
        axes.legend(fontsize="small")

    view = View("RMS residual over sigma", residual.square().mean(0).sqrt(), (0, 2), "RdBu_r")
    return view, [time_course, histogram]
