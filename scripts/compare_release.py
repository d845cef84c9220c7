"""Check that the working tree gives, bit for bit, the results of an earlier commit.

Both versions run the same cases, each in a process of its own: every layer on every backend with
its gradients, and the commands with the voxels, headers and layers that they write. Presets are
pinned. Text, sidecars and pictures may change, and are listed apart.
"""

import contextlib
import hashlib
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from click.testing import CliRunner
from commits import ROOT, checked_out
from common import parser
from sizes import cases

import torchdiff as td
from torchdiff.cli import commands

PRESENTATION = re.compile(r"^denoise.*\.json$|\.(png|html|tsv)$|: text$")
Fingerprints = Iterator[tuple[str, str]]

LAYERS = [
    td.PeronaMalik,
    partial(td.PeronaMalik, kappa=[20.0, 9.0], iterations=2, presmooth=1.0, fidelity=0.2),
    partial(td.PeronaMalik, connectivity=2, edge_stop="rational", alpha=0.5, coupled=False),
    partial(td.PeronaMalik, kappa=td.GradientQuantile(), stop=td.RelativeSNR(), edge_stop="tukey"),
    *[
        partial(td.AdaptiveDiffusion, scheme=scheme)
        for scheme in ("difference", "central", "roberts", "expanded", "subpixel")
    ],
    partial(td.AdaptiveDiffusion, norm="euclidean", normalised=True),
    td.OperationalDiffusion,
    partial(td.OperationalDiffusion, decay="paper", edge_stop="rational"),
    td.ImplicitDiffusion,
    partial(td.ImplicitDiffusion, tau=9.0, full_multigrid=True, recompute=True),
    td.CorrelationDiffusion,
    partial(td.CorrelationDiffusion, anisotropic=True, tau=2.0),
    td.CorrelationWavelet,
    partial(td.ReverseDiffusion, max_iterations=12),
    partial(td.ReverseDiffusion, factor=3, start="smooth", iterations=1, rate=0.25),
    partial(td.FilterBankDiffusion, dilations=(1, 2)),
    *[partial(td.pretrained, name) for name in ("mri@4", "ct@3", "mri-fast@3")],
    *[partial(td.pretrained, name, version=2) for name in ("ct", "mri-fast")],
    partial(td.pretrained, "mri", version=3),
    partial(td.pretrained, "mri-fast", version=1),
]

COMMANDS = """
denoise a.nii -o out.nii --preset mri@4 --sidecar --report out.png
denoise a.nii -o out.nii --preset mri@4 --sigma 6 --keep-noise 0.3 --noise-map out-map.nii
denoise a.nii -o out.nii --preset mri@3 --mask mask.nii
denoise ct.nii -o out.nii --preset ct@3 --dtype same --sidecar
denoise interpolated.nii -o out.nii --preset mri@4 --noise-map out-map.nii
denoise stripped.nii -o out.nii --preset mri@4
denoise stripped.nii -o out.nii --preset mri-fast@3
denoise damaged.nii -o out.nii --preset mri-fast@3
denoise damaged.nii -o out.nii --preset mri-fast@3 --volumes separate
denoise long.nii -o out.nii --preset mri@4 --rician --noise-map out-map.nii
denoise long.nii -o out.nii --preset mri-fast@3 --phase phase.nii
denoise series.nii -o out.nii --preset mri@4 --rician --mask mask.nii --strength 0.8
denoise series.nii -o out.nii --preset mri-fast@3 --coupled --sidecar --report out.png
denoise a.nii b.nii --preset mri-fast@3 --coupled --output-dir out
denoise a.nii series.nii --output-dir out --preset mri-fast@3 --dimensions 2
denoise a.nii -o out.nii --kappa 9,5 --presmooth 0.5 --rician --noise correlated
denoise a.nii -o out.nii --method adaptive --sidecar
denoise a.nii -o out.nii --method operational --report out.png
denoise a.nii -o out.nii --method implicit --sigma 4
denoise a.nii -o out.nii --tune --kappa 8
denoise-pair a.nii b.nii -o out.nii --preset mri@4 --report out.png
denoise-pair a.nii b.nii -o out.nii --method anisotropic --noise-reduction 40 --mask mask.nii
denoise-pair series.nii series.nii -o out.nii --method wavelet --power 2
upsample a.nii -o out.nii --factor 2 --report out.png
upsample ct.nii -o out.nii --voxel-size 1.3
upsample ct.nii -o out.nii --isotropic --tolerance 0.1
fit a.nii b.nii --preset mri@4 -o out.json --steps 3
fit a.nii --second b.nii -o out.json --steps 2 --method implicit --learn tau
fit a.nii --second b.nii --clean clean.nii -o out.json --steps 2
noise series.nii --mask mask.nii
noise ct.nii --json
score a.nii b.nii --preset mri@4
score series.nii --json --preset mri-fast@3 --match-scale
info ct.nii
"""


def digest(*tensors: torch.Tensor | None) -> str:
    values = [tensor.detach().numpy().tobytes() for tensor in tensors if tensor is not None]
    return hashlib.sha256(b"".join(values)).hexdigest()


def noisy(shape: tuple[int, ...], seed: int) -> torch.Tensor:
    return td.phantoms.add_noise(td.phantoms.tissue_phantom(shape), 6.0, kind="rician", seed=seed)


def layer_results() -> Fingerprints:
    backends, shapes = ("auto", "shift", "conv"), ((37, 46), (17, 20, 15))
    for make, backend, shape in cases(itertools.product(LAYERS, backends, shapes)):
        fixed, learning = make(backend=backend), make(backend=backend, learn=True)
        count = 2 if type(fixed).__name__.startswith("Correlation") else 1
        images = [torch.cat([noisy(shape, n), noisy(shape, n + 2)], 1) for n in range(count)]
        name = f"{make} on {backend} in {len(shape)}-D"
        name = re.sub(r"<(class|function) \W*(\w+\.)*(\w+)[^>]*>", r"\3", name)
        solution = fixed.solve(*images)
        statistics = [*solution.history.values(), *solution.details.values()]
        yield name, digest(fixed(*images), solution.image, solution.iterations, *statistics)

        leaves = [*[image.requires_grad_() for image in images], *learning.parameters()]
        result = learning(*images, spacing=(1, 1.3, 2)[: len(shape)], mask=noisy(shape, 9) > 25)
        gradients = torch.autograd.grad(result.square().sum(), leaves, allow_unused=True)
        yield f"{name}, with gradients", digest(result, *gradients)


def command_results() -> Fingerprints:
    shape = (40, 46, 24)
    a, b, clean = noisy(shape, 0), noisy(shape, 1), td.phantoms.tissue_phantom(shape)
    long = torch.stack([noisy(shape, seed) for seed in range(5)], -1)
    damaged = long.clone()
    damaged[..., 9, 9, 9, 0], damaged[..., 7, 1], damaged[..., 3] = 1e12, 0, 0
    inputs = {
        "long": long,
        "damaged": damaged,
        "phase": torch.linspace(-3, 3, 40).reshape(40, 1, 1, 1).expand_as(long).contiguous(),
        "stripped": a * (clean > 20),
        "interpolated": torch.nn.functional.interpolate(a, (80, 92, 24), mode="trilinear"),
        "a": a,
        "b": b,
        "clean": clean,
        "series": torch.stack([a, b], -1),
        "mask": (clean > 20).byte(),
        "ct": torch.where(clean > 20, a - 100, a - 1020).short(),
    }
    for line in cases(COMMANDS.strip().splitlines()):
        runner = CliRunner()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for name, image in inputs.items():
                affine = np.diag([0.9, 1.0, 3.0 if name == "ct" else 1.2, 1.0])
                nib.Nifti1Image(image[0, 0].numpy(), affine).to_filename(f"{name}.nii")
            printed = runner.invoke(commands, line.split(), catch_exceptions=False).stdout
            yield f"{line}: text", re.sub(r"(?m)^Time .*", "", printed)
            for file in sorted(Path().rglob("*.*")):
                if file.parts[0].startswith("out") and file.is_file():
                    with nib.openers.ImageOpener(file) as stream:  # gzip stores the time
                        yield f"{line}: {file}", hashlib.sha256(stream.read()).hexdigest()


def fingerprints(tree: Path, record: Path, only: str | None) -> dict[str, str]:
    line = [sys.executable, __file__, "--record", str(record), *(["--only", only] if only else [])]
    subprocess.run(line, check=True, env=os.environ | {"PYTHONPATH": str(tree)})
    return json.loads(record.read_text())


def compare(commit: str, only: str | None) -> int:
    with checked_out(commit) as earlier:
        before, now = (
            fingerprints(tree, earlier / "record.json", only) for tree in (earlier, ROOT)
        )
    changed = [name for name in before | now if before.get(name) != now.get(name)]
    results = [name for name in before | now if not PRESENTATION.search(name)]
    differing = [name for name in changed if name in results]
    for name in changed:
        print(f"{'Differs' if name in differing else 'Is presented otherwise'}: {name}")
    print(f"{len(results) - len(differing)} results are the same, and {len(differing)} differ.")
    return len(differing)


if __name__ == "__main__":
    arguments = parser(__doc__, data=False)
    arguments.add_argument("commit", nargs="?", default="HEAD")
    arguments.add_argument("--record", type=Path, help="only write this version's fingerprints")
    arguments.add_argument("--only", choices=("layers", "commands"))
    options = arguments.parse_args()
    if options.record is None:
        sys.exit(compare(options.commit, options.only) > 0)
    parts = {"layers": layer_results, "commands": command_results}
    found = [part() for name, part in parts.items() if options.only in (None, name)]
    options.record.write_text(json.dumps(dict(itertools.chain(*found))))
