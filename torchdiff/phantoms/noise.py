"""Known noise to add to clean images."""

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice
from torchdiff.core.image import checked_image
from torchdiff.core.subclasses import like
from torchdiff.measure.noise.estimates import noise_level


def add_noise(
    x: Tensor, sigma: Scalar, *, kind: str = "gaussian", seed: int | None = None
) -> Tensor:
    """Return x with noise.

    Args:
        x: A clean image shaped (N, C, *spatial).
        sigma: The standard deviation: a number, (N, C), or a map that broadcasts to x.
        kind: ``"gaussian"``, or ``"rician"`` for the magnitude of a noisy complex image.
        seed: Makes the draw repeatable. Without it torch's global generator is used.
    """
    check_choice("kind", kind, ("gaussian", "rician"))
    image = checked_image(x)
    u, level = image.values, noise_level(image, sigma)
    generator = None if seed is None else torch.Generator().manual_seed(seed)

    def draw() -> Tensor:
        return level * torch.randn(
            u.shape,
            generator=generator,
            device=u.device if seed is None and not u.is_cpu else "cpu",
        ).to(u)

    noisy = u + draw()
    return like((torch.hypot(noisy, draw()) if kind == "rician" else noisy).to(image.dtype), x)
