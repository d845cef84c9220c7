"""The system that both halves solve, as tensor operations."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import conductance
from torchdiff.core.image import Image
from torchdiff.solvers.multigrid.faces import Faces

EPSILON = 1e-10  # in units of the noise variance


def default_tau(axes: int, anisotropic: bool) -> float:
    """The tau that removes about 45% of the noise in 2-D and 60% in 3-D (Shepp-Logan kernel)."""
    if axes == 3:
        return 0.47 if anisotropic else 0.55
    return 0.37 if anisotropic else 0.4


def sensitivity_of(correlation: Tensor, variance: Tensor, beta: Scalar, gamma: Scalar) -> Tensor:
    """W^2 / (beta^2 V); negative where the two agree exactly, and there is nothing to remove."""
    weight = (1 + gamma * (2 * correlation.clamp_min(0) - 1)).clamp_min(0)
    return ((weight / beta).square() / (variance + EPSILON)).where(variance > 0, -1.0)


def system(
    image: Image,
    backend: str,
    u: Tensor,
    valid: Tensor | None,
    sensitivity: Tensor,
    tau: Scalar,
    f: Tensor | None,
) -> list[Tensor]:
    """The system's face weights. Given f, the anisotropic weights followed by the right side."""
    faces, noisy = Faces(image, valid, backend), sensitivity >= 0
    first, second = faces.squared_gradient(u).split(1, 1)
    g = conductance("tukey", (first * second).add_(EPSILON).sqrt_() * sensitivity.clamp_min(0))
    if f is None:
        return faces.weights([g * noisy] * len(faces.axes), tau)
    # D = I - (1 - g) m m^T / |m|^2. Its mixed terms are lagged, on the right side.
    slopes = [faces.slope(u, axis) for axis in faces.axes]
    m = [slope.mean(1, keepdim=True) for slope in slopes]
    blocked = (1 - g) * noisy / sum([part * part for part in m], EPSILON)
    across = sum([part * slope for part, slope in zip(m, slopes, strict=True)])
    for axis, part, slope in zip(faces.axes, m, slopes, strict=True):
        f = f - tau * faces.divergence(blocked * part * (across - part * slope), axis)
    return [*faces.weights([(1 - blocked * part * part) * noisy for part in m], tau), f]
