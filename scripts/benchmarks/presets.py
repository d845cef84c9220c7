"""The presets from Python, with their noise estimate, beside those of earlier commits."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
from benchmarks.scans import CT_SPACING, abdomen, padded_head, size_of
from benchmarks.turns import Statement, in_workers
from commits import ROOT
from common import table
from sizes import cases, grid, length

import torchdiff as td

_IMPORTS = "import torch, torchdiff as td\n"
_AVX512 = {"OPENBLAS_CORETYPE": "SkylakeX"}  # the environment may hold NumPy to AVX2
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c,+bmi,+bmi2",
    "OPENBLAS_CORETYPE": "Haswell",
    "ATEN_CPU_CAPABILITY": "avx2",
}


def _newest(name: str, tree: Path) -> str:
    """The version that a preset's bare name means in that code, such as mri@5."""
    files = (tree / "torchdiff/presets").glob(f"{name}-[0-9]*.json")
    return f"{name}@{max((int(file.stem.rpartition('-')[2]) for file in files), default=1)}"


def _layer(name: str, tree: Path = ROOT, **call: object) -> Statement:
    setup = f"{_IMPORTS}layer = td.pretrained({name!r})"
    return Statement(setup, f"layer(torch.from_numpy(x)[None, None], **{call})", tree)


def _versions(options: Namespace, name: str, **call: object) -> dict[str, Statement]:
    """A preset in the working tree, and then in each earlier commit."""
    found = {f"`{name}`": _layer(name, **call)}
    for commit, tree in options.trees.items():
        found[f"`{_newest(name, tree)}` at {commit}"] = _layer(name, tree, **call)
    return found


def _report(
    options: Namespace, title: str, x: np.ndarray, jobs: Mapping[str, Statement], rounds: int
) -> None:
    costs = in_workers(options, x, jobs, rounds)
    unit = next(iter(costs.values())).seconds
    rows = [(n, c.seconds, c.seconds / unit, f"{c.peak / x.nbytes:.1f}") for n, c in costs.items()]
    table(f"{title}, {size_of(x.shape)}", ["", "Seconds", "Ratio", "Peak memory, volumes"], rows)


def head(options: Namespace) -> None:
    jobs = _versions(options, "mri") | {f"`{n}`": _layer(n) for n in cases(["mri@4", "mri-fast"])}
    jobs["SimpleITK, five iterations"] = Statement(
        "import SimpleITK as sitk",
        "sitk.GradientAnisotropicDiffusion(sitk.GetImageFromArray(x), 0.0625)",
    )
    x = padded_head(options.data)[0, 0].numpy()
    _report(options, "Colin27 padded with air", x, jobs, options.rounds)


def ct(options: Namespace) -> None:
    x, jobs = abdomen(options.data, 100)[0, 0].numpy(), _versions(options, "ct", spacing=CT_SPACING)
    _report(options, "An abdominal CT", x, jobs, min(options.rounds, 2))


def real_series(options: Namespace) -> None:
    scan = nib.load(options.data / "series/dwi20_brain_trio_rep1.nii.gz")
    code = f"td.denoise(x, {[float(step) for step in scan.header.get_zooms()[:3]]})"
    jobs = {"`td.denoise`": Statement(_IMPORTS, code)}
    jobs |= {f"The same at {c}": Statement(_IMPORTS, code, t) for c, t in options.trees.items()}
    x = scan.get_fdata(dtype=np.float32)
    _report(options, "A real diffusion series", x, jobs, options.rounds)


def _operations_per_voxel(layer: td.FilterBankDiffusion) -> float:
    """The multiplications and additions of the stages' matrix products."""
    stacks = [stack for stack in layer.weights.values() if stack.ndim == 3]
    levels = layer.pyramid_levels or [0] * len(layer.dilations)
    return 2 * sum(stack[0].numel() for stack in stacks) * sum(8.0**-level for level in levels)


def matrix_rate(options: Namespace) -> None:
    """With a given sigma nothing is estimated and no air is skipped, so only the stages are timed."""
    x, side = (
        np.random.default_rng(0).standard_normal(grid(160, 160, 160), np.float32),
        length(3072),
    )
    product = Statement(f"import numpy as np\na = np.ones(({side}, {side}), np.float32)", "a @ a")
    stages = _layer("mri", sigma=1.0)
    flags = Path("/proc/cpuinfo").read_text().split()
    sets = (
        {"AVX-512": _AVX512, "AVX2": _AVX2} if "avx512f" in flags else {"The processor's own": {}}
    )
    jobs = {
        f"{name} {kind}": job._replace(variables=sets[name])
        for name in cases(sets)
        for kind, job in (("product", product), ("stages", stages))
    }
    costs, rows = in_workers(options, x, jobs, options.rounds), []
    operations = x.size * _operations_per_voxel(td.pretrained("mri", ndim=3))
    for name in cases(sets):
        most = 2 * side**3 / costs[f"{name} product"].seconds / 1e9
        reached = operations / costs[f"{name} stages"].seconds / 1e9
        rows.append((name, round(most), round(reached), f"{reached / most:.0%}"))
    header = ["Instructions", "NumPy's float32 matrix product", "`mri`", "Fraction"]
    table(f"GFLOP/s on {size_of(x.shape)} voxels with a given sigma", header, rows)
