import functools
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import torch
from scipy import ndimage

OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = nib.eulerangles.euler2mat(0.3, -0.2, 0.1) @ np.diag([-0.9, 1.1, 1.4])
OBLIQUE[:3, 3] = 10, -20, 30


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def ball(*shape, outside=40.0):
    """Two nested regions of 100 and 160 on a background, off centre."""
    grids = torch.meshgrid([torch.linspace(-1, 1, n) * (n > 1) for n in shape], indexing="ij")
    radius = sum((grid - 0.06 * axis) ** 2 for axis, grid in enumerate(grids)).sqrt()
    return torch.where(radius < 0.45, 160.0, torch.where(radius < 0.9, 100.0, outside))[None, None]


def noisy_ball(*shape, sigma=5.0, seed=0):
    return ball(*shape) + sigma * randn(1, 1, *shape, seed=seed, dtype=torch.float32)


def rms(x):
    return float(x.detach().square().mean().sqrt())


def close(a, b, tolerance=1e-9):
    torch.testing.assert_close(a, b, rtol=0, atol=tolerance, equal_nan=True)


def save_nifti(path, data, affine=OBLIQUE):
    data = data[0, 0].numpy() if isinstance(data, torch.Tensor) else data
    nib.Nifti1Image(data, affine).to_filename(path)
    return path


def load_nifti(path):
    return torch.from_numpy(nib.load(path).get_fdata(dtype=np.float32))[None, None]


def bundled(package, *parts):
    return Path(find_spec(package).origin).parent.joinpath(*parts)


def _template():
    name = "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
    return load_nifti(bundled("nilearn", "datasets", "data", name))


@functools.cache
def brain():
    """A piece of the MNI152 template that nilearn ships, with a peak of about 240."""
    return _template()[..., 60:131, 80:160, 60:105]


def itk_affine(image):
    """A SimpleITK image's geometry, towards right, anterior and superior."""
    rank, affine = image.GetDimension(), np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return np.diag([-1, -1, 1, 1]) @ affine


def save_series(folder, stored, affine=OBLIQUE, change=lambda dataset, k: None, number=1):
    """A CT series from int16 values (i, j, k), with names and instance numbers out of order."""
    folder.mkdir(exist_ok=True, parents=True)
    lps, series = np.diag([-1, -1, 1, 1]) @ affine, pydicom.uid.generate_uid()
    steps = np.linalg.norm(lps[:3, :2], axis=0)
    for k, shuffled in enumerate(np.random.default_rng(number).permutation(stored.shape[2])):
        dataset = pydicom.dcmread(bundled("pydicom", "data", "test_files", "CT_small.dcm"))
        dataset.set_pixel_data(np.ascontiguousarray(stored[..., k].T), "MONOCHROME2", 16)
        dataset.SeriesInstanceUID, dataset.SeriesNumber = series, number
        dataset.InstanceNumber, dataset.SliceThickness = int(shuffled), 5
        dataset.PixelSpacing = steps[::-1].round(6).tolist()
        dataset.ImageOrientationPatient = (lps[:3, :2] / steps).T.ravel().round(8).tolist()
        dataset.ImagePositionPatient = (lps @ [0, 0, k, 1])[:3].round(5).tolist()
        change(dataset, k)
        dataset.save_as(folder / f"IM{number}_{shuffled}")
    return folder


def saved_volumes(layer, x):
    """The result, and what autograd keeps for its backward pass in units of x's memory."""
    kept = {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        y = layer(x)
    assert y.requires_grad
    return y, sum(kept.values()) / x.nbytes


def correlated_noise(shape, widths):
    """Return blurred noise with a standard deviation of 1."""
    noise = torch.from_numpy(ndimage.gaussian_filter(randn(*shape).numpy(), widths))
    return (noise / noise.std()).float()


@functools.cache
def coarse_head():
    """The whole MNI152 template at 3 mm, where its finest detail is all anatomy."""
    return torch.nn.functional.avg_pool3d(_template(), 3)


def halves(*shape):
    return [ball(*shape).double() + 10 * randn(1, 1, *shape, seed=seed) for seed in (0, 1)]


def decays(volumes, *shape):
    """A clean series (1, volumes, *shape). Each region of the ball fades at its own rate."""
    times = torch.linspace(0, 1, volumes).reshape(1, -1, *[1] * len(shape))
    return ball(*shape) * torch.exp(-times * ball(*shape) / 200)


def noise_like(x, seed=0):
    return randn(*x.shape, seed=seed, dtype=x.dtype)


def item(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def mr_slice(pixels, z=0.0, private=(), **values):
    """`private` holds (tag, type, value). A number stands for a slice that begins with it."""
    dataset = item(
        SOPClassUID=pydicom.uid.MRImageStorage,
        SeriesInstanceUID="1.2.3",
        SeriesNumber=1,
        Modality="MR",
        ImageType=["ORIGINAL", "PRIMARY", "M"],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        ImagePositionPatient=[0, 0, z],
        PixelSpacing=[1, 1],
    )
    pixels = pixels + np.arange(48).reshape(6, 8) if np.isscalar(pixels) else pixels
    dataset.set_pixel_data(pixels.astype(np.int16), "MONOCHROME2", 16)
    dataset.update(values)
    for tag, kind, value in private:
        dataset.add_new(tag, kind, value)
    return dataset


def save_all(folder, datasets):
    folder.mkdir(parents=True, exist_ok=True)
    for index, dataset in enumerate(datasets):
        dataset.save_as(folder / f"{index}.dcm", enforce_file_format=True)
    return folder
