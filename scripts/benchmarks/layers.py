"""Every layer, at one and two threads and at ten times the size."""

from argparse import Namespace
from collections.abc import Callable

import torch
from benchmarks.scans import noisy_head, size_of
from common import medians, once, table
from sizes import box, grid
from torch import nn

import torchdiff as td
from torchdiff.phantoms import add_noise
from torchdiff.workflows.settings import SMOOTH

LAYERS: dict[str, Callable[..., nn.Module]] = {
    "PeronaMalik": td.PeronaMalik,
    "Preset mri-fast": lambda **o: td.pretrained("mri-fast", ndim=3, **o),
    "Preset mri": lambda **o: td.pretrained("mri", ndim=3, **o),
    "AdaptiveDiffusion": td.AdaptiveDiffusion,
    "OperationalDiffusion": td.OperationalDiffusion,
    "ImplicitDiffusion": lambda **o: td.ImplicitDiffusion(recompute=True, **o),
    "CorrelationDiffusion": lambda **o: td.CorrelationDiffusion(recompute=True, **o),
    "The same, anisotropic": lambda **o: td.CorrelationDiffusion(
        anisotropic=True, recompute=True, **o
    ),
    "GradientDiffusion": td.GradientDiffusion,
    "CurvatureDiffusion": td.CurvatureDiffusion,
    "CurvatureFlow": td.CurvatureFlow,
    "TensorDiffusion, five steps": lambda **o: td.TensorDiffusion(iterations=5, **o),
    "CorrelationWavelet": td.CorrelationWavelet,
    "ReverseDiffusion by (1, 1, 2)": lambda **o: td.ReverseDiffusion(
        factor=(1, 1, 2), **SMOOTH, **o
    ),
}


def _job(layer: nn.Module, images: list[torch.Tensor]) -> Callable[[], None]:
    def job() -> None:
        result = layer(*images[: 1 + layer.traits.takes_pair])
        if result.requires_grad:
            result.backward(result.detach())
        if result.is_cuda:
            torch.cuda.synchronize()

    return job


def _on_one_thread(job: Callable[[], None]) -> Callable[[], None]:
    def alone() -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        job()
        torch.set_num_threads(threads)

    return alone


def _images(options: Namespace, shape: tuple[int, ...]) -> list[torch.Tensor]:
    """Return a noisy pair that repeats one slice, so every depth needs the same iterations."""
    body = td.phantoms.tissue_phantom(shape[:2])[..., None].expand(1, 1, *shape)
    return [add_noise(body, 8.0, seed=seed).to(options.device) for seed in (0, 1)]


def _survey(options: Namespace, shape: tuple[int, ...], learn: bool) -> list[list[object]]:
    """For each layer: its milliseconds and memory, its growth, and its time on one thread."""
    usual, large = _images(options, shape), _images(options, (*shape[:2], 10 * shape[2]))
    rows = []
    for make in LAYERS.values():
        layer = make(learn=learn).to(options.device)
        job = _job(layer, usual)
        job()  # which loads or compiles its kernels
        _, first, memory = once(job, options.device)
        seconds = first if first > 0.25 else medians({"": job}, 1)[""]
        _, longer, most = once(_job(layer, large), options.device)
        ratios = [memory / usual[0].nbytes, longer / seconds, most / max(memory, 1)]
        if not learn:
            ratios.append(medians({"": _on_one_thread(job)}, 1)[""] / seconds)
        rows.append([round(1e3 * seconds), *[f"{ratio:.1f}" for ratio in ratios]])
    return rows


def every_layer(options: Namespace) -> None:
    header = ["", "ms", "Peak memory, volumes", "Tenfold depth: time", "Tenfold depth: memory"]
    for title, shape, learn in (
        ("Inference", grid(512, 512, 16), False),
        ("Forward and backward pass", grid(128, 128, 16), True),
    ):
        rows = zip(LAYERS, _survey(options, shape, learn), strict=True)
        columns = header if learn else [*header, "One thread: time"]
        table(f"{title}, {size_of(shape)}", columns, [(name, *row) for name, row in rows])


def guided(options: Namespace) -> None:
    x = noisy_head(options.data)
    guide, rows = x.flip(2).contiguous(), []
    small = [v[box(*[(30, 158)] * 3)].clone().requires_grad_() for v in (x, guide)]
    for name, layer in (
        ("`PeronaMalik`", td.PeronaMalik()),
        ("`mri-fast`", td.pretrained("mri-fast")),
    ):
        jobs = {
            "plain": lambda layer=layer: layer(x),
            "guided": lambda layer=layer: layer(x, guide=guide),
            "plain back": lambda layer=layer: layer(small[0]).sum().backward(),
            "guided back": lambda layer=layer: layer(small[0], guide=small[1]).sum().backward(),
        }
        times = medians(jobs, options.rounds)
        rows.append(
            (name, times["guided"] / times["plain"], times["guided back"] / times["plain back"])
        )
    header = ["", "Inference on Colin27", f"With gradients, {size_of(small[0].shape[2:])}"]
    table("The time with a guide, over that without", header, rows)
