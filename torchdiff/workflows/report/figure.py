"""Pictures of what a job did."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torchdiff as td
from torchdiff.io.scan import Scan, has_orientation
from torchdiff.measure.noise.estimates import overall
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.measure.pair.run import similarity
from torchdiff.measure.removal import axes_across, noise_left, spread
from torchdiff.workflows.report.comparison import Comparison, typical_change, window
from torchdiff.workflows.report.orientation import PLANES, Orientation, Plane
from torchdiff.workflows.report.viewer import sentence
from torchdiff.workflows.text import plain

Panel = Callable[[Axes], object]


class View(NamedTuple):
    """A column of the report: one volume over the scan's field of view."""

    title: str
    volume: Tensor
    limits: tuple[float, float]
    colours: str = "gray"
    overlay: Tensor | None = None
    """A region to mark."""


def draw(scan: Scan, title: str, views: Sequence[View], panels: Sequence[Panel]) -> Figure:
    """A figure of the views through the scan's centre in each plane, above rows of other panels."""
    sizes = np.array((*scan.image.shape[2:], 1, 1)[:3])
    orientation, has_sides = Orientation(scan.affine), has_orientation(scan)
    extent = (sizes * np.array((*scan.spacing, 1, 1)[:3]))[orientation.order]
    sizes = sizes[orientation.order]
    planes = [plane for plane in PLANES if min(sizes[plane.side], sizes[plane.up]) > 1]
    heights = [float(np.clip(4.2 * extent[p.up] / extent[p.side], 1.2, 5.5)) for p in planes]
    width = len(views)
    heights += [2.8] * math.ceil(len(panels) / width)

    def cut(volume: Tensor, plane: Plane) -> Any:
        middle = (sizes[plane.across] // 2 + 0.5) / sizes[plane.across]
        return orientation.picture(volume, plane, middle)

    figure = Figure(figsize=(4.6 * width, sum(heights) + 1), dpi=110, layout="constrained")
    figure.suptitle(plain(title), parse_math=False)
    grid = figure.add_gridspec(len(heights), width, height_ratios=heights)
    for column, view in enumerate(views):
        for row, plane in enumerate(planes):
            axes = figure.add_subplot(grid[row, column], xticks=[], yticks=[])
            frame: Any = {"extent": (0, extent[plane.side], 0, extent[plane.up])}
            frame["interpolation"] = "nearest"
            shown = axes.imshow(cut(view.volume, plane), view.colours, clim=view.limits, **frame)
            if view.overlay is not None:
                marked = np.ma.masked_equal(cut(view.overlay, plane), 0)
                axes.imshow(marked, "autumn", alpha=0.7, **frame)
            axes.set_title(view.title if row == 0 else "")
            if has_sides:
                axes.set_ylabel(plane.name if column == 0 else "")
                _mark_sides(axes, plane)
            if row == len(planes) - 1:
                figure.colorbar(shown, ax=axes, location="bottom", shrink=0.7, aspect=35)
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(grid[len(planes) + index // width, index % width]))
    return figure


def _mark_sides(axes: Axes, plane: Plane) -> None:
    spots = [(0.01, 0.5, "left", "center"), (0.99, 0.5, "right", "center")]
    spots += [(0.5, 0.99, "center", "top"), (0.5, 0.01, "center", "bottom")]
    outline = [patheffects.withStroke(linewidth=2, foreground="black")]
    for letter, (x, y, across, down) in zip(plane.letters, spots, strict=True):
        style = {"ha": across, "va": down, "color": "#ffd866", "path_effects": outline}
        axes.text(x, y, letter, style, transform=axes.transAxes)


def profile(scan: Scan, volumes: dict[str, Tensor], part: tuple[float, float] = (0, 1)) -> Panel:
    """A panel that plots the intensity along `part` of the first, or the most upsampled, axis."""
    shape = scan.image.shape[2:]
    finest = list(volumes.values())[-1].shape
    along = max(range(len(shape)), key=lambda axis: (finest[axis] / shape[axis], shape[axis] > 1))
    length = shape[along] * scan.spacing[along]

    def panel(axes: Axes) -> None:
        for (label, volume), colour in zip(volumes.items(), ("0.6", "C3", "C0"), strict=False):
            index: list[Any] = [
                int((n // 2 + 0.5) / n * m) for n, m in zip(shape, volume.shape, strict=True)
            ]
            index[along] = slice(None)
            line = volume[tuple(index)].numpy()
            at = (np.arange(len(line)) + 0.5) / len(line)
            shown = (at >= part[0]) & (at <= part[1])
            axes.plot(at[shown] * length, line[shown], colour, linewidth=1, label=label)
        axes.set(title="Profile through the middle", xlabel="mm")
        axes.legend(fontsize="small")

    return panel


def text(paragraphs: Sequence[str]) -> Panel:
    def panel(axes: Axes) -> None:
        axes.axis("off")
        body = "\n\n".join(textwrap.fill(plain(each), 62) for each in paragraphs if each)
        axes.text(0, 1, body, va="top", fontsize=9, parse_math=False)

    return panel


def findings(scan: Scan, solution: td.Solution | None) -> tuple[list[View], list[Panel]]:
    """The regions of the operational filter and their curves, if the solution has them."""
    if solution is None or "edge_region" not in solution.details:
        return [], []
    found = {name: value[0, 0].cpu() for name, value in solution.details.items()}

    def curve(name: str) -> Panel:
        def panel(axes: Axes) -> None:
            gamma = float(found[f"{name}_gamma"])
            axes.plot(found["gammas"], found[f"{name}_deviation"])
            axes.axvline(gamma, color="C3", label=f"gamma = {gamma:.3g}")
            axes.set(title=f"SD of the {name} region after one step", xlabel="gamma")
            axes.set_xscale("log" if gamma else "linear")
            axes.legend(fontsize="small")

        return panel

    names, volume = ("edge", "planar"), scan.image[0, 0]
    views = [
        View(f"{name.title()} region", volume, window(volume), overlay=found[f"{name}_region"])
        for name in names
    ]
    return views, [curve(name) for name in names]


def scatter_plots(before: Tensor, after: Tensor) -> list[Panel]:
    """Gerig's joint histogram of the first two channels, in which tissues are clusters."""
    limits = [window(before[0, channel]) for channel in (0, 1)]

    def plot(title: str, image: Tensor) -> Panel:
        def panel(axes: Axes) -> None:
            pair = image[0, :2].flatten(1)
            first, second = pair[:, pair.isfinite().all(0)].numpy()
            axes.hist2d(first, second, bins=128, range=limits, norm="log", cmap="magma")
            axes.set(title=title, xlabel="first channel", ylabel="second channel")

        return panel

    return [plot("Scatter plot before", before), plot("Scatter plot after", after)]


def before_and_after(
    comparison: Comparison, more_views: Sequence[View] = (), more_panels: Sequence[Panel] = ()
) -> Figure:
    """A figure of the first volume before and after filtering."""
    scan, x, y = comparison.scan, comparison.scan.image[:1, :1], comparison.result[:1, :1]
    before, after, limits = x[0, 0], y[0, 0], window(x, comparison.is_ct)
    limit = 3 * (typical_change(before, after) or 1)
    views = [
        View("Before", before, limits),
        View("After", after, limits),
        View("Difference", (before - after).nan_to_num(0, 0, 0), (-limit, limit)),
    ]
    noise_before: Any = comparison.noises[0]
    if isinstance(noise_before, Tensor) and noise_before.ndim > 2:
        noise_before = noise_before[noise_before > 0].median().nan_to_num(0).reshape(1, 1)
    across = axes_across(before.shape, comparison.spacing)[0]
    stacks = [each.reshape((*each.shape, 1, 1)[:3]).movedim(across, 0) for each in (before, after)]
    planes = [each[spread(len(each), 6)] for each in stacks]
    sigma, left = float(overall(noise_before)[0, 0]), noise_left(*planes)
    noise = f"The noise in flat regions is {sigma:.3g} before, and about {sigma * left:.2g} after."
    notes = [sentence(note) for note in comparison.notes]
    verdict = (
        "" if any("removed anatomy" in note for note in notes) else comparison.verdict_in_words()
    )
    pair = {"before": before, "after": after}
    panels = [
        text([noise, comparison.measurements_in_words(), verdict, *notes]),
        profile(scan, pair),
        profile(scan, pair, (0.38, 0.62)),
    ]
    return draw(scan, comparison.title, [*views, *more_views], [*panels, *more_panels])


def pair_report(
    comparison: Comparison, first: Tensor, second: Tensor, mask: Tensor | None
) -> Figure:
    """The mean of a pair before and after, with the maps that steer Mayer's filters."""
    pair = checked_pair(first[:1, :1], second[:1, :1], comparison.spacing, mask)
    noise = comparison.noise_map(0)[0, 0]
    maps = [
        View("Correlation C", similarity(pair, "fused")[0][0, 0], (0, 1), "viridis"),
        View("Local noise, sqrt(V)", noise, (0, window(noise)[1]), "magma"),
    ]
    return before_and_after(comparison, maps)


def upsampling_report(comparison: Comparison) -> Figure:
    """A close-up of the first volume's centre, beside nearest-neighbour and cubic interpolation."""
    from scipy import ndimage

    scan, coarse, fine = comparison.scan, comparison.scan.image[0, 0], comparison.result[0, 0]
    halves = [max(round(32 * min(scan.spacing) / step), 4) for step in scan.spacing]
    box = [
        (max(n // 2 - h, 0), min(n // 2 + h, n)) for n, h in zip(coarse.shape, halves, strict=True)
    ]
    ratios = np.divide(fine.shape, coarse.shape)
    coarse = coarse[tuple(slice(*ends) for ends in box)]
    fine = fine[
        tuple(slice(round(a * r), round(b * r)) for (a, b), r in zip(box, ratios, strict=True))
    ]
    zoom = np.divide(fine.shape, coarse.shape)
    cubic = ndimage.zoom(coarse.nan_to_num(0, 0, 0), zoom, order=3, mode="nearest", grid_mode=True)
    volumes = {"Nearest": coarse, "Reverse diffusion": fine, "Cubic": fine.new_tensor(cubic)}
    if comparison.scan.image.shape == comparison.result.shape:  # it is shown on the new grid
        del volumes["Cubic"]
    crop = dataclasses.replace(scan, image=coarse[None, None])
    views = [
        View(name, volume, window(coarse, comparison.is_ct)) for name, volume in volumes.items()
    ]
    words = text([comparison.account, *map(sentence, comparison.notes)])
    panels = [words, profile(crop, volumes), profile(crop, volumes, (0.35, 0.65))][: len(views)]
    return draw(crop, comparison.title, views, panels)
