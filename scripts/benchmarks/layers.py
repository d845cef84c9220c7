"""Every layer, at one and two threads and at ten times the size, beside a plain copy."""

from argparse import Namespace
from collections.abc import Callable

import torch
from common import PEAK, colin27, medians, peak_bytes, table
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


def _survey(options: Namespace, side: int, learn: bool) -> list[tuple]:
    """The volumes repeat one slice, so that both sizes take the same number of iterations."""
    body = td.phantoms.tissue_phantom((side, side))[..., None]
    usual, large = (
        [
            td.phantoms.add_noise(body.expand(-1, -1, -1, -1, depth), 8.0, seed=s).to(
                options.device
            )
            for s in (0, 1)
        ]
        for depth in (16, 160)
    )
    spare, rows = torch.empty_like(usual[0]), []
    copy = medians({"": lambda: spare.copy_(usual[0]).view(-1)[0].item()}, 1)[""]
    for name, make in LAYERS.items():
        layer = make(learn=learn).to(options.device)
        job, large_job = _job(layer, usual), _job(layer, large)
        job()  # which loads or compiles its kernels
        memory, most = (peak_bytes(each, options.device) for each in (job, large_job))
        jobs = {"usual": job, "alone": _on_one_thread(job), "large": large_job}
        seconds, alone, longer = medians(jobs, options.rounds).values()
        statistics = (alone / seconds, memory / spare.nbytes, longer / seconds, most / memory)
        rows.append(
            (name, round(1e3 * seconds), round(seconds / copy), *[f"{v:.1f}" for v in statistics])
        )
    return rows


_HEADER = [
    "",
    "ms",
    "In plain copies",
    "One thread takes",
    "Peak memory, volumes",
    "At ten times the voxels: time",
    "memory",
]


def forward(options: Namespace) -> None:
    table("Every layer on 512x512x16, and on 512x512x160", _HEADER, _survey(options, 512, False))


def training(options: Namespace) -> None:
    table(
        "Forward and backward on 128x128x16, and on 128x128x160",
        _HEADER,
        _survey(options, 128, True),
    )


def guided(options: Namespace) -> None:
    x = add_noise(colin27(options.data), 0.05 * PEAK, seed=0)
    guide, rows = x.flip(2).contiguous(), []
    small = [v[..., 30:158, 30:158, 30:158].clone().requires_grad_() for v in (x, guide)]
    for name, layer in (
        ("PeronaMalik()", td.PeronaMalik()),
        ("PeronaMalik(kappa=20)", td.PeronaMalik(kappa=20.0)),
        ("mri-fast", td.pretrained("mri-fast")),
    ):
        jobs = {
            "plain": lambda layer=layer: layer(x),
            "guided": lambda layer=layer: layer(x, guide=guide),
            "plain back": lambda layer=layer: layer(small[0]).sum().backward(),
            "guided back": lambda layer=layer: layer(small[0], guide=small[1]).sum().backward(),
        }
        times = medians(jobs, 2 * options.rounds + 1)
        rows.append(
            (name, times["guided"] / times["plain"], times["guided back"] / times["plain back"])
        )
    table(
        "The cost of a guide, over that without",
        ["", "On Colin27", "Forward and backward at 128^3"],
        rows,
    )
