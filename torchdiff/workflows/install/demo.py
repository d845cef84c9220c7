"""A real scan to try the filters on, from Matplotlib's sample data."""

import gzip
from pathlib import Path

import numpy as np
import torch
from matplotlib import cbook

from torchdiff.io.scan import Scan
from torchdiff.phantoms import add_noise

_SAGITTAL = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
_NOISE = 0.05  # as a fraction of the brightest value


def noisy_head() -> tuple[Scan, float]:
    """An MR slice with Rician noise added to its own, and that noise's sigma."""
    sample = Path(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False)))
    pixels = np.frombuffer(gzip.decompress(sample.read_bytes()), ">u2").reshape(256, 256)
    image = torch.from_numpy(np.rot90(pixels, -1).astype(np.float32, order="C"))
    sigma = _NOISE * float(image.max())
    return Scan(add_noise(image[None, None], sigma, kind="rician", seed=0), _SAGITTAL), sigma
