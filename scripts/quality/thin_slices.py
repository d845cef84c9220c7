"""Thin slices from thick ones, on scans that the network never trained on."""

import itertools
import math
import statistics
from pathlib import Path

import numpy as np
import sizes
import torch
from common import table
from scipy import ndimage
from torch import Tensor

import torchdiff as td

SCANS = ["t1_studyforrest_slab", "ms07_T2", "ms07_FLAIR", "ct_abdomen_3mm_HU"]
SIDE = 120


def middle(data: Path, name: str) -> Tensor:
    x = td.io.read(data / f"{name}.nii.gz").image
    return x[..., *[slice(max((n - SIDE) // 2, 0), (n + SIDE) // 2) for n in x.shape[2:]]]


def cubic(thick: Tensor, shape: torch.Size) -> Tensor:
    zoom = np.divide(shape[2:], thick.shape[2:])
    return torch.from_numpy(
        ndimage.zoom(thick[0, 0], zoom, order=3, mode="nearest", grid_mode=True)
    )[None, None]


def lead(result: Tensor, other: Tensor, truth: Tensor) -> float:
    return 10 * math.log10((other - truth).square().mean() / (result - truth).square().mean())


def cut(x: Tensor, axis: int, ratio: float, **profile: object) -> tuple[td.Layer, Tensor, Tensor]:
    """The layer, the thick slices, and the thin ones that they cover."""
    count = int(x.shape[axis + 2] / ratio)
    count -= count % 5 if ratio % 1 else 0  # so that the ratio is exact
    thin = x.narrow(axis + 2, 0, round(count * ratio))
    layer = td.LearnedUpsampling(factor=[ratio if k == axis else 1 for k in range(3)], **profile)
    return (
        layer,
        layer.reduce(thin, [count if k == axis else n for k, n in enumerate(thin.shape[2:])]),
        thin,
    )


def thin_slices(data: Path) -> None:
    rows, every = [], []
    for name in sizes.cases(SCANS):
        x, leads = middle(data, name), {}
        for factor, axis in itertools.product((3, 4, 5), range(3)):
            layer, thick, thin = cut(x, axis, factor)
            result, smooth = layer(thick), td.upsample(thick[0, 0], layer.factor, start="smooth")
            leads[factor, axis] = (
                lead(result, cubic(thick, thin.shape), thin),
                lead(result, smooth, thin),
            )
        cells = [
            statistics.fmean(leads[factor, axis][0] for axis in range(3)) for factor in (3, 4, 5)
        ]
        cells += [min(pair[k] for pair in leads.values()) for k in (0, 1)]
        gapped = (cut(x, axis, 4.6, thickness=0.8, profile="gaussian") for axis in range(3))
        cells.append(
            statistics.fmean(
                lead(f(thick), cubic(thick, thin.shape), thin) for f, thick, thin in gapped
            )
        )
        rows.append((name, *cells))
        every += [pair[0] for pair in leads.values()]
    header = [
        "Scan",
        "By 3",
        "By 4",
        "By 5",
        "The least",
        "The least over the polynomial",
        "Gaussian, with gaps, by 4.6",
    ]
    table("Lead over cubic interpolation, dB", header, rows)
    print(f"\nThe mean lead at whole factors is {statistics.fmean(every):.2f} dB.")


def small_lesions(data: Path) -> None:
    """Balls of a third of the scan's peak, bright or dark, at every place within a thick slice."""
    rows, random = [], np.random.default_rng(0)
    for name, radius in sizes.cases(itertools.product(SCANS[1:3], (1.5, 3.0))):
        x = middle(data, name).clone()
        places, balls = np.moveaxis(np.indices(x.shape[2:]), 0, -1), []
        for centre in itertools.product(*[range(n // 5, n - n // 5, 16) for n in x.shape[2:]]):
            box = tuple(slice(max(c - 7, 0), c + 8) for c in centre)
            distance = torch.from_numpy(
                np.linalg.norm(places[box] - centre - random.uniform(-2, 2, 3), axis=-1)
            )
            balls.append((box, distance))
        peak = float(x[..., ::4].quantile(0.99))
        for box, distance in balls:
            x[0, 0][box] += (
                random.choice([-1, 1]) * peak / 3 * (radius + 0.5 - distance).clamp(0, 1)
            )
        layer, thick, thin = cut(x, 2, 4)
        images = (layer(thick), cubic(thick, thin.shape), thin)
        leads = [
            lead(*[each[0, 0][box][distance < radius + 2] for each in images])
            for box, distance in balls
        ]
        rows.append(
            (
                name,
                f"{radius:g}",
                len(leads),
                statistics.fmean(leads),
                min(leads),
                f"{np.mean(np.less(leads, 0)):.0%}",
            )
        )
    header = ["Scan", "Radius, voxels", "Lesions", "Mean lead, dB", "The worst", "Behind cubic"]
    table("Around inserted lesions, at factor 4", header, rows)
