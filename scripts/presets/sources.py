"""The anatomy that the presets learn from, with each scan's own noise set apart."""

import dataclasses
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import CROP, colin27, volume
from presets import bodies
from scipy import fft, ndimage
from skimage.transform import radon
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.io.atomic import staged

MNI152 = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
OVERSAMPLED = ("ct_apex", "ct_skull_phantom_soft", "lge_heart", "t1_brain_uih", "t2fs_thigh")
"""Their noise is so coarse that no filter parts it from the anatomy until they are made smaller."""
DEVELOPMENT = ("ct_apex_lidc0003", "ct_hip_sts044", "t2_neck", "t2s_neck_9418")
"""No weight learns from these, nor from the front third of `DEVELOPMENT_HEAD`."""
DEVELOPMENT_HEAD = "t1_brain_prisma"
STILL_REPEATS = "epi_phantom_3t_sms2"
"""Frames of an object that does not move, so that their differences are noise alone."""
VIEWS = 120
WATER = 0.019
"""Attenuation per millimetre."""


class Source(NamedTuple):
    group: str
    """brain, colin, template, body, organ, object or ct."""
    anatomy: Tensor
    """MR has a peak of about 1; CT is in thousands of HU above air."""
    rest: Tensor | None
    """What was taken out of a real scan: its noise, and its faintest detail."""
    spacing: tuple[float, ...]
    sinogram: Tensor | None = None
    """For CT, the line integrals of the middle slice, shaped (views, rays a pixel apart)."""
    recoloured: bool = False
    development: bool = False


def load_sources(data: Path, work: Path, *, development: bool = False) -> list[Source]:
    """Those for training, or the others. They take minutes to make, so they are kept in `work`."""
    cache = work / "sources.pt"
    if not cache.exists():
        random = np.random.default_rng(0)
        found = [*_scans(data / "train"), *_templates(data)]
        heads = [source for source in found if source.group in ("brain", "colin")]
        found += [_recoloured(head, random) for head in heads for _ in range(5)]
        for group, make, count in (("organ", bodies.organ, 12), ("object", bodies.test_object, 8)):
            found += [Source(group, _tensor(make(random)), None, (1, 1, 1)) for _ in range(count)]
            found += [Source(group, _tensor(make(random)), None, (1, 1, 1), development=True)]
        with staged(cache, overwrite=True) as draft:
            torch.save([tuple(source) for source in found], draft)
    sources = [Source(*fields) for fields in torch.load(cache, mmap=True)]
    return [source for source in sources if source.development == development]


def still_repeats(data: Path) -> Tensor:
    """Shaped (frames, *spatial), with a peak of about 1."""
    frames = td.io.read(data / "train" / f"{STILL_REPEATS}.nii.gz").image[:, 0]
    return frames / frames.quantile(0.995)


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32).contiguous()


def _scans(folder: Path) -> Iterator[Source]:
    paths = sorted(folder.glob("*.nii.gz"))
    if not paths:
        raise SystemExit(f"{folder} holds no scans: docs/data.md lists them.")
    for path in paths:
        scan, ct = td.io.read(path), path.name.startswith("ct")
        repeats, held_out = len(scan.image), path.name.partition(".")[0] in DEVELOPMENT
        scan = dataclasses.replace(scan, image=scan.image.mean(0, keepdim=True))
        scan = _halved(scan) if path.name.startswith(OVERSAMPLED) else scan
        anatomy = measured = scan.image
        if repeats <= 2:  # the mean of more is clean enough
            anatomy = _denoised(scan, "ct" if ct else "mri")
        anatomy, rest = anatomy[0, 0].contiguous(), (measured - anatomy)[0, 0].contiguous()
        if ct:
            anatomy = (anatomy / 1000 + 1).clamp_min(0)
            middle = anatomy[..., anatomy.shape[2] // 2].numpy()
            lines = radon(middle, np.arange(VIEWS) * 180 / VIEWS, circle=False)
            sinogram = _tensor(lines.T * WATER * scan.spacing[0])
            yield Source("ct", anatomy, rest / 1000, scan.spacing, sinogram, development=held_out)
            continue
        peak = float(np.quantile(anatomy, 0.995))
        group = "brain" if path.name.startswith("t1_brain") else "body"
        anatomy, rest = anatomy / peak, rest / peak
        if path.name.startswith(DEVELOPMENT_HEAD):
            cut = [2 * anatomy.shape[1] // 3]
            (anatomy, front), (rest, its_rest) = (v.tensor_split(cut, 1) for v in (anatomy, rest))
            yield Source(group, front.clone(), its_rest.clone(), scan.spacing, development=True)
        yield Source(
            group, anatomy.contiguous(), rest.contiguous(), scan.spacing, None, False, held_out
        )


def _halved(scan: td.io.Scan) -> td.io.Scan:
    """With voxels twice as large along the two finest axes, from the middle of k-space."""
    image = scan.image.numpy()
    for axis in 2 + np.argsort(np.round(scan.spacing, 2), kind="stable")[:2]:
        kept = fft.dct(image, axis=axis, norm="forward")
        image = fft.idct(kept, n=image.shape[axis] // 2, axis=axis, norm="forward")
    return scan.with_image(_tensor(image))


def _denoised(scan: td.io.Scan, name: str) -> Tensor:
    """By the higher of two estimates: noise that is left would be learned as anatomy."""
    spacing = working_spacing(scan.spacing, scan.image.shape[2:], None)
    maps = [
        td.estimate_noise(scan.image, method=method, local=True, spacing=spacing)
        for method in ("wavelet", "correlated")
    ]
    layer = td.pretrained(name, version=1)
    return layer(scan.image, spacing=spacing, sigma=1.1 * torch.maximum(*maps))


def _templates(data: Path) -> Iterator[Source]:
    """MNI152, and the six slabs of Colin27 around the quality crop."""
    template = volume(Path(find_spec("nilearn").origin).parent / MNI152)[0, 0]
    yield Source("template", template[25:170, 25:205, 20:150] / 240, None, (1, 1, 1))
    head = colin27(data)[0, 0] / 160
    for axis, crop in enumerate(CROP[1:]):
        before, _, after = head.tensor_split([crop.start, crop.stop], axis)
        for slab in (before, after):
            yield Source("colin", slab.clone(), None, (1, 1, 1))


def _recoloured(head: Source, random: np.random.Generator) -> Source:
    """A T1 head in another contrast, as T2, FLAIR, EPI or diffusion, often without its scalp."""
    anatomy = head.anatomy.numpy()
    filled = ndimage.gaussian_filter(anatomy, 3) > 0.12
    closed = np.pad(filled, [(0, 0), (0, 0), (1, 1)], constant_values=True)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(closed), head.spacing)
    inside = (depth[..., 1:-1] - random.choice([3, 12, 16])).clip(0, 2) / 2
    white = np.quantile(anatomy[filled], 0.75)
    knots = white * np.array([0, 0.3, 0.5, 0.72, 1, 1.6])
    levels = random.uniform(0.1, 1, 6)
    if random.uniform() < 0.6:  # bright fluid, then grey matter, then white
        levels[1:5] = np.sort(levels[1:5])[::-1]
    levels /= levels[1:5].max()

    def recolour(values: np.ndarray) -> Tensor:
        return _tensor(np.interp(values, knots, levels) * inside)

    new = recolour(anatomy)
    rest = None if head.rest is None else recolour(anatomy + head.rest.numpy()) - new
    return head._replace(anatomy=new, rest=rest, recoloured=True)
