"""The command as a whole process."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom.examples
import torch
from common import PEAK, colin27, compare, peak_bytes, table
from playwright.sync_api import sync_playwright

import torchdiff as td
from torchdiff.io.dicom.listing import listing_of
from torchdiff.phantoms import add_noise

_READ_AND_WRITE = """
import sys, torch, nibabel
image = nibabel.load(sys.argv[1])
nibabel.Nifti1Image(image.get_fdata(dtype="float32"), image.affine).to_filename(sys.argv[2])
"""
_SIMPLEITK = """
import sys, SimpleITK as sitk
image = sitk.ReadImage(sys.argv[1], sitk.sitkFloat32)
sitk.WriteImage(sitk.GradientAnisotropicDiffusion(image, 0.0625, 3.0, 1, 5), sys.argv[2])
"""
_WITH_PEAK = """
import atexit, re, torchdiff.cli
atexit.register(lambda: print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]))
torchdiff.cli.main()
"""


def _process(*arguments: object, **env: str) -> Callable[[], str]:
    line = [sys.executable, *map(str, arguments)]
    return lambda: (
        subprocess.run(
            line, check=True, capture_output=True, text=True, env=os.environ | env
        ).stdout
    )


def command(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.nii.gz"), Path(folder, "out.nii.gz")
        scan = torch.nn.functional.interpolate(
            colin27(options.data), (256, 256, 170), mode="trilinear"
        )
        data = add_noise(scan, 0.05 * PEAK, kind="rician", seed=0)[0, 0].numpy().astype(np.int16)
        nib.Nifti1Image(data, np.eye(4)).to_filename(source)
        denoise = ("-m", "torchdiff", "denoise", source, "-o", output, "--overwrite")
        fast = (*denoise, "--preset", "mri-fast")
        jobs = {
            "torchdiff denoise --preset mri-fast": _process(*fast),
            "torchdiff denoise, which takes the preset mri": _process(*denoise),
            "Import torch, read and write": _process("-c", _READ_AND_WRITE, source, output),
            "A SimpleITK script, five iterations": _process("-c", _SIMPLEITK, source, output),
            "torchdiff --help": _process("-m", "torchdiff", "--help"),
        }
        compare("Whole processes on a gzipped 256x256x170 scan", jobs, min(options.rounds, 2))
        start = time.perf_counter()
        _process(*fast, NUMBA_CACHE_DIR=str(Path(folder, "empty")))()
        print(
            f"\nThe first run with mri-fast, which compiles, takes {time.perf_counter() - start:.1f} s."
        )


def large_ct(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.nii"), Path(folder, "out.nii")
        body = td.io.read(options.data / "ct_abdomen_3mm_HU.nii.gz").image
        scan = torch.nn.functional.interpolate(body, (512, 512, 300), mode="trilinear")
        data = add_noise(scan, 20.0, seed=0)[0, 0].numpy().astype(np.int16)
        nib.Nifti1Image(data, np.diag([0.8, 0.8, 1, 1])).to_filename(source)
        start = time.perf_counter()
        peak = int(_process("-c", _WITH_PEAK, "denoise", source, "-o", output)().split()[-1])
        rows = [("torchdiff denoise", time.perf_counter() - start, peak * 1024 / 1e9)]
        start = time.perf_counter()
        _process("-c", _SIMPLEITK, source, output)()
        rows.append(("A SimpleITK script, five iterations", time.perf_counter() - start, ""))
    table(
        "Whole processes on a 512x512x300 CT, once",
        ["", "Seconds", "Peak resident memory, GB"],
        rows,
    )


def viewer(options: Namespace) -> None:
    """Needs Chromium."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        source, page = Path(folder, "in.nii"), Path(folder, "look.html")
        head = torch.nn.functional.interpolate(
            colin27(options.data), (256, 256, 170), mode="trilinear"
        )
        td.io.write(td.io.Scan(add_noise(head, 0.05 * PEAK, kind="rician", seed=0)), source)
        _process(
            "-m", "torchdiff", "denoise", source, "-o", Path(folder, "out.nii"), "--report", page
        )()
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        tab.goto(page.as_uri())
        tab.wait_for_selector("body[data-ready]")
        row = (
            page.stat().st_size / 1e6,
            time.perf_counter() - start,
            "thinned" in tab.inner_text("header"),
        )
    table("The viewer of a 256x256x170 head", ["MB", "Seconds to open", "Thinned"], [row])


def streaming(options: Namespace) -> None:
    """Needs 6 GB in the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        source, random = Path(folder, "in.nii"), np.random.default_rng(0)
        header = nib.Nifti1Header()
        header.set_data_shape((800, 800, 800))
        header.set_sform(np.eye(4), 1)
        scale = torch.nn.functional.interpolate
        head = colin27(options.data)
        with source.open("wb") as file:
            header.write_to(file)
            file.write(bytes(header.get_data_offset() - file.tell()))
            for k in range(800):
                plane = scale(head[..., k * 181 // 800], (800, 800), mode="bilinear").numpy()
                file.write((plane + 9 * random.standard_normal(plane.shape, np.float32)).data)
        td.save(td.pretrained("mri-fast", version=1), Path(folder, "layer.json"))
        rows = []
        for name, flags in (("slabs", ["--max-memory", "1.5G"]), ("whole", [])):
            start = time.perf_counter()
            line = (
                "denoise",
                source,
                "-o",
                Path(folder, f"{name}.nii"),
                "--layer",
                Path(folder, "layer.json"),
                *flags,
            )
            peak = int(_process("-c", _WITH_PEAK, *line)().split()[-1]) * 1024 / 1e9
            rows.append((" ".join(flags) or "In memory", time.perf_counter() - start, peak))
        table(
            "mri-fast on a volume of 2.05 GB, once",
            ["", "Seconds", "Peak resident memory, GB"],
            rows,
        )
        a, b = (nib.load(Path(folder, f"{name}.nii")).dataobj for name in ("slabs", "whole"))
        apart = max(
            np.abs(a[..., k : k + 40] - b[..., k : k + 40]).max() for k in range(0, 800, 40)
        )
        print(f"\nThe two results differ by at most {apart:.1g}, on a range of about 300.")


def _write_series(data: Path, volumes: int, path: Path) -> None:
    """A head of 96x96x60 whose contrast changes with a direction, as in a diffusion scan."""
    head = torch.nn.functional.interpolate(colin27(data), (96, 96, 60), mode="area")[0, 0].numpy()
    random, slopes = np.random.default_rng(0), np.stack(np.gradient(head), -1) / PEAK
    values = np.empty((*head.shape, volumes), np.int16, order="F")
    for index in range(volumes):
        signal = 4 * head * np.exp(-8 * np.square(slopes @ random.standard_normal(3)))
        values[..., index] = np.hypot(
            signal + random.normal(0, 30, head.shape), random.normal(0, 30, head.shape)
        )
    nib.Nifti1Image(values, np.diag([2, 2, 2, 1])).to_filename(path)


_SCALED_JOBS = {
    "denoise a.nii": (128, 128, 80),
    "denoise a.nii --preset mri-fast": (256, 256, 80),
    "denoise a.nii --volumes joint": (64, 64, 30, 12),
    "denoise-pair a.nii b.nii": (96, 96, 24),
    "denoise-pair a.nii b.nii --method wavelet": (128, 128, 80),
    "upsample a.nii --factor 1 1 3": (160, 160, 40),
}
"""With the smaller size. The larger is ten times as long along the last axis."""


def scaling(options: Namespace) -> None:
    """Processor time, which other work on the machine disturbs less than the clock's."""
    head, random, rows = colin27(options.data)[0, 0].numpy(), np.random.default_rng(0), []
    for job, shape in _SCALED_JOBS.items():
        statistics = []
        for scale in (1, 1, 10):  # the first run fills the cache of kernels
            sizes = (*shape[:-1], scale * shape[-1])
            planes = [
                np.arange(30, 30 + n) % whole for n, whole in zip(sizes, head.shape, strict=False)
            ]
            clean = head[np.ix_(*planes)].reshape(*sizes[:3], *[1] * (len(sizes) - 3))
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for name in {"a.nii", "b.nii"} & set(job.split()):
                    noisy = np.abs(clean + 9 * random.standard_normal(sizes, np.float32))
                    nib.Nifti1Image(noisy, np.eye(4)).to_filename(name)
                line = (*job.split(), "-o", "out.nii", "--max-memory", "1.3G")
                start = sum(os.times()[2:4])
                peak = int(_process("-c", _WITH_PEAK, *line)().split()[-1]) * 1024 / 1e9
                statistics.append((sum(os.times()[2:4]) - start, peak))
        (small, _), (large, peak) = statistics[1:]
        rows.append((f"`{job}`", "x".join(map(str, shape)), small, large / small, peak))
    header = ["", "Size", "Processor seconds", "Ratio at ten times the size", "Its peak memory, GB"]
    table("Each job under --max-memory 1.3G, once", header, rows)


def series(options: Namespace) -> None:
    """Needs MRtrix's dwidenoise, and 8 GB in the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        source, output, rows = Path(folder, "in.nii"), Path(folder, "out.nii"), []
        denoise = ("denoise", source, "-o", output, "--overwrite")
        _write_series(options.data, 65, source)
        peer = ["dwidenoise", source, output, "-force", "-quiet", "-nthreads", str(options.threads)]
        start = time.perf_counter()
        subprocess.run(peer, check=True)
        rows.append(("MRtrix's dwidenoise", 65, time.perf_counter() - start, ""))
        for volumes, flags in ((65, []), (60, []), (600, ["--max-memory", "2G"])):
            _write_series(options.data, volumes, source)
            start = time.perf_counter()
            peak = int(_process("-c", _WITH_PEAK, *denoise, *flags)().split()[-1]) * 1024 / 1e9
            rows.append(
                (
                    " ".join(["torchdiff denoise", *flags]),
                    volumes,
                    time.perf_counter() - start,
                    peak,
                )
            )
        header = ["", "Volumes", "Seconds", "Peak resident memory, GB"]
        table("Whole processes on a series of 96x96x60, once", header, rows)


def listing(options: Namespace) -> None:
    """A study of series with 200 slices each, beside reading the same headers with pydicom."""
    dataset, rows = pydicom.examples.mr, []
    with tempfile.TemporaryDirectory() as folder:
        written = 0
        for count in (2000, 20000):
            for index in range(written, count):
                dataset.SeriesInstanceUID = f"1.2.{index // 200}"
                dataset.save_as(Path(folder, f"{index}.dcm"))
            written, start = count, time.perf_counter()
            for file in Path(folder).iterdir():
                pydicom.dcmread(file, stop_before_pixels=True)
            plain, start = time.perf_counter() - start, time.perf_counter()
            listing_of(Path(folder))
            seconds = time.perf_counter() - start
            peak = peak_bytes(lambda: listing_of(Path(folder))) / 1e6
            rows.append((count, seconds, seconds / plain, peak))
    table(
        "Listing a DICOM study, once",
        ["Files", "Seconds", "Over pydicom's", "Peak memory, MB"],
        rows,
    )
