"""The command as a whole process, from its start to the written file.

Each section works in the present folder, which `benchmark.py` makes for it and removes.
"""

import compileall
import functools
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom.examples
import torch.nn.functional as F
from benchmarks import scans
from benchmarks.turns import Cost, in_turn, run
from commits import ROOT
from common import colin27, once, table
from playwright.sync_api import sync_playwright
from sizes import box, cases, count, grid, length

from torchdiff.io.dicom.listing import listing_of

_SIMPLEITK = """
import sys, SimpleITK as sitk
image = sitk.ReadImage(sys.argv[1], sitk.sitkFloat32)
sitk.WriteImage(sitk.GradientAnisotropicDiffusion(image, 0.0625, 3.0, 1, 5), "out-" + sys.argv[1])
"""
_SCRIPT = "A SimpleITK script, five iterations"


def _torchdiff(options: Namespace, words: str, tree: Path = ROOT, **variables: str) -> Cost:
    """`words` are the command, its input and its flags. The output is of the input's format."""
    line = [*words.split(), "-o", f"out-{words.split()[1]}", "--overwrite"]
    return run(options, sys.executable, "-m", "torchdiff", *line, tree=tree, **variables)


def _simpleitk(options: Namespace, name: str) -> Cost:
    return run(options, sys.executable, "-c", _SIMPLEITK, name)


def _report(title: str, costs: Mapping[str, Cost]) -> None:
    """Print a table of the costs, with each time also as a multiple of the first one."""
    unit = next(iter(costs.values())).seconds
    rows = [(name, c.seconds, c.seconds / unit, c.peak / 1e9) for name, c in costs.items()]
    table(title, ["", "Seconds", "Ratio", "Peak memory, GB"], rows)


def command(options: Namespace) -> None:
    head = scans.with_noise(scans.clinical_head(options.data))
    size = scans.save("head.nii.gz", head)
    scans.save("small.nii.gz", head[..., ::2, ::2, ::2])
    ways = {"`torchdiff denoise`": ("", ROOT)}
    ways |= {f"The same at {commit}": ("", tree) for commit, tree in options.trees.items()}
    ways["`--preset mri-fast`"] = ("--preset mri-fast", ROOT)
    jobs = {_SCRIPT: functools.partial(_simpleitk, options, "head.nii.gz")}
    for name, (flags, tree) in ways.items():
        compileall.compile_dir(tree / "torchdiff", quiet=1)  # as installing the package does
        _torchdiff(options, f"denoise small.nii.gz {flags}", tree)  # fills the cache of kernels
        jobs[name] = functools.partial(_torchdiff, options, f"denoise head.nii.gz {flags}", tree)
    costs = in_turn(jobs, options.rounds)
    costs["The first run after installing, which compiles"] = _torchdiff(
        options, "denoise head.nii.gz", NUMBA_CACHE_DIR=str(Path("empty").absolute())
    )
    _report(f"A gzipped head, {size}", costs)


def large_ct(options: Namespace) -> None:
    body = scans.abdomen(options.data, 300)
    size = scans.save("ct.nii", body, scans.CT_SPACING)
    scans.save("tenth.nii", body[box((135, 165))], scans.CT_SPACING)
    del body
    tenth = in_turn({"": lambda: _torchdiff(options, "denoise tenth.nii")}, min(options.rounds, 2))[
        ""
    ]
    costs = {
        _SCRIPT: _simpleitk(options, "ct.nii"),
        "`torchdiff denoise`": _torchdiff(options, "denoise ct.nii"),
        "The same on a tenth of the slices": tenth,
    }
    _report(f"A CT, {size}, once", costs)


def long_series(options: Namespace) -> None:
    """Needs MRtrix's dwidenoise, and 8 GB in the temporary folder."""
    longest, costs = scans.diffusion_series(options.data, 600), {}
    size = scans.save("usual.nii", longest[box((0, 65))], (2, 2, 2))
    scans.save("long.nii", longest, (2, 2, 2))
    if shutil.which("dwidenoise"):
        costs["MRtrix's `dwidenoise`"] = run(options, "dwidenoise", "usual.nii", "theirs.nii")
    costs["`torchdiff denoise`"] = _torchdiff(options, "denoise usual.nii")
    costs[f"The same on {longest.shape[3]} volumes, with `--max-memory 2G`"] = _torchdiff(
        options, "denoise long.nii --max-memory 2G"
    )
    _report(f"A simulated diffusion series, {size}, once", costs)


_GROWING = {
    "denoise a.nii": (128, 128, 80),
    "denoise a.nii --preset mri-fast": (256, 256, 80),
    "denoise a.nii --volumes joint": (64, 64, 30, 12),
    "denoise-pair a.nii b.nii": (96, 96, 24),
    "denoise-pair a.nii b.nii --method wavelet": (128, 128, 80),
    "upsample a.nii --factor 1 1 3": (160, 160, 40),
}
"""Each job with its smaller size. The larger is ten times as long along the last axis."""


def growth(options: Namespace) -> None:
    head, random, rows = colin27(options.data)[0, 0].numpy(), np.random.default_rng(0), []

    def cost(job: str, shape: tuple[int, ...], rounds: int) -> Cost:
        planes = [(length(30) + np.arange(n)) % m for n, m in zip(shape, head.shape, strict=False)]
        clean = head[np.ix_(*planes)].reshape(*shape[:3], *[1] * (len(shape) - 3))
        for name in sorted({"a.nii", "b.nii"} & set(job.split())):
            scans.save(name, np.abs(clean + 9 * random.standard_normal(shape, np.float32)))
        return in_turn({"": lambda: _torchdiff(options, f"{job} --max-memory 1.3G")}, rounds)[""]

    for job, full in cases(_GROWING.items()):
        shape = grid(*full)
        small = cost(job, shape, min(options.rounds, 2))  # the first run may compile
        large = cost(job, (*shape[:-1], 10 * shape[-1]), 1)
        name = " ".join(word for word in job.split() if not word.endswith(".nii"))
        cells = (small.seconds, large.seconds / small.seconds, large.peak / 1e9)
        rows.append((f"`{name}`", scans.size_of(shape), *cells))
    header = ["", "Size", "Seconds", "Time at tenfold size, ratio", "Its peak memory, GB"]
    table("Jobs under `--max-memory 1.3G`", header, rows)


def streaming(options: Namespace) -> None:
    """Needs 6 GB in the temporary folder."""
    head, side, random = colin27(options.data), length(800), np.random.default_rng(0)
    header = nib.Nifti1Header()
    header.set_data_shape((side, side, side))
    header.set_sform(np.eye(4), 1)
    with Path("a.nii").open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for k in range(side):
            plane = F.interpolate(head[..., k * head.shape[4] // side], side, mode="bilinear")
            file.write((plane.numpy() + 9 * random.standard_normal(plane.shape, np.float32)).data)
    costs = {
        name: _torchdiff(options, f"denoise a.nii --preset mri-fast {flags}")
        for name, flags in (("In memory", ""), ("`--max-memory 1.5G`", "--max-memory 1.5G"))
    }
    _report(f"`mri-fast` on a volume of {4 * side**3 / 1e9:.2f} GB, once", costs)


def viewer(options: Namespace) -> None:
    """Needs Chromium."""
    size = scans.save("head.nii", scans.with_noise(scans.clinical_head(options.data)))
    page = Path("look.html").absolute()
    _torchdiff(options, f"denoise head.nii --report {page.name}")
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        tab.goto(page.as_uri())
        tab.wait_for_selector("body[data-ready]")
        row = (page.stat().st_size / 1e6, time.perf_counter() - start)
    table(f"The viewer of a head, {size}", ["MB", "Seconds to open"], [row])


def listing(options: Namespace) -> None:
    """A study of series with 200 slices each, beside reading the same headers with pydicom."""
    dataset, rows, written = pydicom.examples.mr, [], 0
    for files in (count(10) * length(200), count(100) * length(200)):
        for index in range(written, files):
            dataset.SeriesInstanceUID = f"1.2.{index // 200}"
            dataset.save_as(f"{index}.dcm")
        written, start = files, time.perf_counter()
        for file in Path().iterdir():
            pydicom.dcmread(file, stop_before_pixels=True)
        plain = time.perf_counter() - start
        _, seconds, peak = once(lambda: listing_of(Path()))
        rows.append((files, seconds, seconds / plain, peak / 1e6))
    header = ["Files", "Seconds", "Ratio to pydicom", "Peak memory, MB"]
    table("Listing a DICOM study, once", header, rows)
