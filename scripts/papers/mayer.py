"""Mayer et al."""

import functools
from collections.abc import Callable
from pathlib import Path

import sizes
import torch
from common import table
from matplotlib.figure import Figure
from scipy import ndimage, optimize
from torch import Tensor

import torchdiff as td
from torchdiff.measure.pair.calibration import NoiseProbe
from torchdiff.phantoms import ct_edges, ct_phantom, simulate_ct
from torchdiff.phantoms.ct import CTPair

CONTRASTS = (20, 40, 60, 100)
FLAT = (..., slice(185, 215), slice(100, 156), slice(None))
"""Plain water beside the inserts."""
SLICES, VOLUME = (1, 1, float("inf")), (1, 1, 1)


def scan(output: Path) -> CTPair:
    """Return 128 simulated scans of one slice. They take a minute or two, so they are cached."""
    path = output / "water-cylinder.pt"
    if not path.exists():
        torch.save(
            tuple(simulate_ct(ct_phantom(contrasts=CONTRASTS), slices=sizes.count(128))), path
        )
    return CTPair(*torch.load(path))


def removed(pair: CTPair, result: Tensor, region: tuple = FLAT) -> float:
    before = (pair.first + pair.second) / 2 - pair.truth
    return 100 * (1 - float((result - pair.truth)[region].std() / before[region].std()))


def curves(volume: Tensor) -> list:
    return [td.metrics.slanted_edge_mtf(volume[0, 0].mean(-1)[box]) for box in ct_edges()]


def relative_rho50(pair: CTPair, result: Tensor) -> str:
    pairs = zip(curves(result), curves(pair.truth), strict=True)
    return " / ".join(f"{ours.rho50 / ideal.rho50:.2f}" for ours, ideal in pairs)


def matched(pair: CTPair, run: Callable[[float], Tensor], percent: float) -> Tensor:
    """The result at the setting that removes `percent` of the noise."""
    return run(optimize.brentq(lambda v: removed(pair, run(v)) - percent, 0.2, 4, xtol=0.01))


def resolution(output: Path) -> None:
    pair, rows = scan(output), []
    figure = Figure(figsize=(16, 7), layout="constrained")

    def blur(spacing: tuple, width: float) -> Tensor:
        mean = ((pair.first + pair.second) / 2)[0, 0].numpy()
        return torch.from_numpy(ndimage.gaussian_filter(mean, [width / h for h in spacing]))[
            None, None
        ]

    def wavelet(spacing: tuple, power: float) -> Tensor:
        return td.CorrelationWavelet(power=power)(*pair[:2], spacing=spacing)

    for panels, (name, spacing, paper) in zip(
        figure.subplots(2, 4, sharex=True, sharey=True),
        (("2-D", SLICES, 45), ("3-D", VOLUME, 60)),
        strict=True,
    ):
        results = {
            "isotropic": td.CorrelationDiffusion()(*pair[:2], spacing=spacing),
            "anisotropic": td.CorrelationDiffusion(anisotropic=True)(*pair[:2], spacing=spacing),
            "wavelet": wavelet(spacing, 1.0),
        }
        goal = removed(pair, results["isotropic"])
        results["wavelet, matched"] = matched(pair, functools.partial(wavelet, spacing), goal)
        results["Gaussian blur, matched"] = matched(pair, functools.partial(blur, spacing), goal)
        for method, result in results.items():
            quoted = "" if "matched" in method else f"about {paper}"
            rows.append(
                (
                    f"{name} {method}",
                    quoted,
                    f"{removed(pair, result):.1f}",
                    relative_rho50(pair, result),
                )
            )
        del results["wavelet"]
        for axes, (method, result) in zip(panels, results.items(), strict=True):
            axes.plot(*curves(pair.truth)[-1][:2], "k--", label="noise-free")
            for contrast, curve in zip(CONTRASTS, curves(result), strict=True):
                axes.plot(*curve[:2], label=f"{contrast} HU")
            axes.set(
                title=f"{name} {method}", xlim=(0, 0.6), ylim=(0, 1.1), xlabel="cycles per pixel"
            )
    figure.axes[0].legend()
    figure.savefig(output / "mtf.png", dpi=70)
    header = ["", "Noise removed, %: paper", "ours", "rho50 at 20 / 40 / 60 / 100 HU"]
    table("Water cylinder with 12 HU of noise (Figs. 6 and 7)", header, rows)


def ellipse() -> None:
    pair, rows = simulate_ct(ct_phantom(192, aspect=0.6, contrasts=()), slices=sizes.count(12)), []
    result = td.CorrelationDiffusion()(*pair[:2], spacing=SLICES)
    plain = td.ImplicitDiffusion(tau=0.4)((pair.first + pair.second) / 2, spacing=SLICES)
    for name, y, x in (("centre", 96, 96), ("top", 58, 96), ("side", 96, 26), ("between", 70, 52)):
        region = (..., slice(y - 8, y + 8), slice(x - 8, x + 8), slice(None))
        noise = ((pair.first + pair.second) / 2 - pair.truth)[region].std().item()
        rows.append((name, noise, removed(pair, result, region), removed(pair, plain, region)))
    header = ["Region", "Noise, HU", "Removed, %", "By ImplicitDiffusion, with one threshold"]
    table("An elliptical body (Fig. 4: the reduction is even)", header, rows)


def calibration() -> None:
    rows = []
    for kernel in sizes.cases(("shepp-logan", "hann")):
        pair = simulate_ct(ct_phantom(), slices=sizes.count(6), kernel=kernel, seed=1)
        probe = NoiseProbe(*pair[:2], SLICES, None)
        for target in sizes.cases((30, 45, 60)):
            tau = probe.setting(lambda tau: td.CorrelationDiffusion(tau=tau), target)
            result = td.CorrelationDiffusion(tau=tau)(*pair[:2], spacing=SLICES)
            rows.append((kernel, target, tau, removed(pair, result)))
    table("--noise-reduction", ["Kernel", "Target, %", "tau", "Removed, %"], rows)


def reproduce(data: Path, output: Path) -> None:
    resolution(output)
    ellipse()
    calibration()
