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
DEVELOPMENT_PATIENT = "_7b"
"""The end of the names of the 3 T scans that are set aside."""
PHANTOM, PERFUSION = "epi_phantom_3t_sms2", "grase_brain_prisma_pasl"
"""The repeats that differ by noise alone. Those of the necks differ mostly by motion."""
VIEWS = 120
WATER = 0.019
"""Attenuation per millimetre."""


class Source(NamedTuple):
    group: str
    """brain, 3t, colin, template, body, organ, object or ct."""
    anatomy: Tensor
    """MR has a peak of about 1; CT is in thousands of HU above air."""
    rest: Tensor | None
    """What was taken out of a real scan: its noise, and its faintest detail."""
    spacing: tuple[float, ...]
    sinogram: Tensor | None = None
    """For CT, the line integrals of the middle slice, shaped (views, rays a pixel apart)."""
    recoloured: bool = False
    development: bool = False

    @property
    def is_quiet(self) -> bool:
        """Whether it is nearly free of noise at its own resolution."""
        return self.group not in ("brain", "body", "ct")


def load_sources(data: Path, work: Path, *, development: bool = False) -> list[Source]:
    """Return the training sources, or the development ones.

    They are slow, so `work` caches them.
    """
    cache = work / "sources.pt"
    if not cache.exists():
        random = np.random.default_rng(0)
        found = [*_scans(data / "train"), *_clinical_heads(data / "train_3t"), *_templates(data)]
        heads = [source for source in found if source.group in ("brain", "colin")]
        found += [_recoloured(head, random) for head in heads for _ in range(5)]
        for group, make, count in (("organ", bodies.organ, 12), ("object", bodies.test_object, 8)):
            found += [Source(group, _tensor(make(random)), None, (1, 1, 1)) for _ in range(count)]
            found += [Source(group, _tensor(make(random)), None, (1, 1, 1), development=True)]
        with staged(cache, overwrite=True) as draft:
            torch.save([tuple(source) for source in found], draft)
    sources = [Source(*fields) for fields in torch.load(cache, mmap=True)]
    return [source for source in sources if source.development == development]


def noise_repeats(data: Path, *, development: bool = False) -> list[Tensor]:
    """Frames that differ by real noise, each set shaped (frames, *spatial) with a peak of about 1.

    The perfusion scan's labelled and control frames are a set each. Its top third is set aside.
    """
    phantom, head = (
        td.io.read(data / "train" / f"{name}.nii.gz").image[:, 0] for name in (PHANTOM, PERFUSION)
    )
    lower, upper = head.tensor_split([2 * head.shape[3] // 3], 3)
    sets = [upper[::2], upper[1::2]] if development else [phantom, lower[::2], lower[1::2]]
    return [frames / frames.quantile(0.995) for frames in sets]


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
        scan = _shrunk(scan, 2) if path.name.startswith(OVERSAMPLED) else scan
        measured = scan.image
        if repeats <= 2:
            anatomy = _denoised(scan, "ct" if ct else "mri")
        else:
            anatomy = _lightly_denoised(measured, scan.spacing)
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


def _clinical_heads(folder: Path) -> Iterator[Source]:
    """Thick slices at 3 T. They are interpolated, and nearly free of noise once their pixels are 1
    mm."""
    for path in sorted(folder.glob("*.nii.gz")):
        scan = td.io.read(path)
        scan = _shrunk(scan, 1 / scan.spacing[0])
        measured = scan.image.clamp_min(0) / scan.image.quantile(0.98)
        anatomy = _lightly_denoised(measured, scan.spacing)
        held_out = path.name.partition(".")[0].endswith(DEVELOPMENT_PATIENT)
        rest = (measured - anatomy)[0, 0]
        yield Source("3t", anatomy[0, 0], rest, scan.spacing, development=held_out)


def _shrunk(scan: td.io.Scan, factor: float) -> td.io.Scan:
    """Return the scan with larger voxels along its two finest axes, by cropping k-space."""
    image = scan.image.numpy()
    for axis in 2 + np.argsort(np.round(scan.spacing, 2), kind="stable")[:2]:
        kept = fft.dct(image, axis=axis, norm="forward")
        image = fft.idct(kept, n=int(image.shape[axis] / factor), axis=axis, norm="forward")
    return scan.with_image(_tensor(image))


def _denoised(scan: td.io.Scan, name: str) -> Tensor:
    """Denoise with the higher of two noise estimates: residual noise would be learned as
    anatomy."""
    spacing = working_spacing(scan.spacing, scan.image.shape[2:], None)
    profile = td.profile_noise(scan.image, spacing=spacing, estimator=2)
    factor = (td.estimate_noise(scan.image, spacing=spacing) / profile.sigma).clamp_min(1).item()
    layer = td.pretrained(name, version=1)
    return layer(scan.image, spacing=spacing, sigma=1.1 * factor * profile.map())


def _lightly_denoised(image: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Denoise a nearly clean scan, where the wavelet estimate would measure anatomy.

    Left in, its faint noise would teach the estimate that what looks like noise may be anatomy.
    """
    spacing = working_spacing(spacing, image.shape[2:], None)
    sigma = td.profile_noise(image, spacing=spacing, estimator=2).map()
    return td.pretrained("mri", version=1)(image, spacing=spacing, sigma=sigma)


def _templates(data: Path) -> Iterator[Source]:
    """MNI152, and the six slabs of Colin27 around the quality crop."""
    template = volume(Path(find_spec("nilearn").origin).parent / MNI152)[0, 0]
    yield Source("template", template[25:170, 25:205, 20:150] / 240, None, (1, 1, 1))
    measured = colin27(data) / 160
    anatomy = _lightly_denoised(measured, (1, 1, 1))
    head = torch.cat([anatomy[0], (measured - anatomy)[0]])
    for axis, crop in enumerate(CROP[1:], 1):
        before, _, after = head.tensor_split([crop.start, crop.stop], axis)
        for slab in (before, after):
            if slab.numel():
                yield Source("colin", slab[0].clone(), slab[1].clone(), (1, 1, 1))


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
