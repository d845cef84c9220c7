"""Small generated scans under the names of docs/data.md, on which every script can run.

They go with TORCHDIFF_TINY=1, under which the scripts take a quarter of each length.
"""

from pathlib import Path

import numpy as np
import torch.nn.functional as F
from scipy import ndimage

from tests.helpers import ball, coarse_head, mr_slice, save_all, save_nifti, save_series

LISTED = Path(__file__).parents[1] / "scripts" / "data.sha256"
FRAMES = {
    "series/": 12,
    "repeats/epi_phantom": 12,
    "repeats/": 3,
    "fmri": 12,
    "dualecho": 3,
    "train/t2s_neck": 2,
    "train/epi": 6,
}
"""How many volumes a scan has, by the beginning of its name. The others have one."""


def _head():
    """A quarter of Colin27's size, with its brightness."""
    head = F.interpolate(coarse_head(), (46, 55, 46), mode="area")[0, 0].numpy()
    return 175 * head / head.max()


def _body(side, slices):
    """In HU: soft tissue with a denser core, in air."""
    disc = ball(side, side, outside=-940.0)[0, 0].numpy() - 60
    return np.repeat(disc[..., None], slices, 2)


def _hot_spheres(random):
    activity = ndimage.gaussian_filter(np.pad(np.ones((48, 44, 23)), [(2, 2), (2, 2), (0, 0)]), 1)
    activity[11:15, 9:13, 3:7] = 8
    return 100 * activity * random.gamma(25, 1 / 25, activity.shape)


def _scan(name, head, random):
    if "colin27" in name:
        return head
    if name.startswith("pet"):
        return _hot_spheres(random)
    frames = next((count for start, count in FRAMES.items() if name.startswith(start)), 1)
    if name.startswith("ct_") or "/ct_" in name:
        clean = _body(30, 24)[:, 3:27]
    else:
        clean = head[7:39, 9:45, 18:26] if frames > 1 else head[7:39, 9:45, 10:34]
    decay = (
        np.linspace(1, 0.4, frames) if "dwi20" in name or "multiecho" in name else np.ones(frames)
    )
    noisy = clean[..., None] * decay + random.normal(0, 8, (*clean.shape, frames))
    return (noisy if clean.min() < 0 else np.abs(noisy)).squeeze()


def _labelled(folder, name, random):
    image = ball(12, 28, 12)[0, 0].numpy()
    labels = np.digitize(image, (70, 130)).astype(np.uint8)
    save_nifti(folder / name, labels if "labels" in name else random.normal(image, 5), np.eye(4))


def _segmenter(path, random):
    shapes = [(20, 1, 3, 3, 3), *[(20, 20, 3, 3, 3)] * 8, (3, 20, 1, 1, 1)]
    weights = {f"{k}.weight": random.normal(0, 0.1, shape) for k, shape in enumerate(shapes)}
    np.savez(path, **weights, **{f"{k}.bias": np.zeros(s[0]) for k, s in enumerate(shapes)})


def _moment(t, z):
    return {
        "InstanceNumber": 3 * t + z,
        "AcquisitionNumber": t,
        "AcquisitionTime": f"0930{2 * t:02}",
        "RepetitionTime": 2000,
    }


def write_miniature(folder):
    head, random = _head(), np.random.default_rng(0)
    for name in LISTED.read_text("utf-8").split()[1::2]:
        if "dicom" in name:
            continue
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name.startswith("hippocampus"):
            _labelled(folder, name, random)
        elif name.endswith(".bval"):
            np.savetxt(folder / name, [[0, *[1000] * 11]])
        elif name.endswith(".bvec"):
            vectors = random.standard_normal((3, 12))
            np.savetxt(folder / name, vectors / np.linalg.norm(vectors, axis=0))
        elif name.endswith(".npz"):
            _segmenter(folder / name, random)
        else:
            affine = np.diag([1, 1, 2 if name.endswith("_ax.nii.gz") else 1, 1])
            save_nifti(folder / name, _scan(name, head, random).astype(np.float32), affine)
    stored = random.normal(_body(128, 4) + 1024, 10).astype(np.int16)
    save_series(folder / "ct_abdomen_dicom", stored, np.eye(4))
    slices = [
        mr_slice(100 * t, z, SOPInstanceUID=f"1.2.3.{t}.{z}", **_moment(t, z))
        for t in (1, 2)
        for z in (1, 2, 3)
    ]
    save_all(folder / "dicom" / "bold", slices)
    return folder
