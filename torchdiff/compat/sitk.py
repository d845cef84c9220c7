"""SimpleITK, with three of its filters replaced. Every other name is SimpleITK's own."""

import warnings
from typing import Any

import numpy as np
import torch

from torchdiff.core.checks import check_count
from torchdiff.schemes.curvature import as_itk_does

try:
    import SimpleITK
except ImportError as error:
    raise ImportError(
        "torchdiff.compat.sitk needs SimpleITK: run pip install SimpleITK."
    ) from error

__all__ = [name for name in dir(SimpleITK) if not name.startswith("_")]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name.startswith("__") and name != "__version__":
        raise AttributeError(name)
    return getattr(SimpleITK, name)


def GradientAnisotropicDiffusion(
    image1: Any,
    timeStep: float = 0.125,
    conductanceParameter: float = 3,
    conductanceScalingUpdateInterval: int = 1,
    numberOfIterations: int = 5,
) -> Any:
    """SimpleITK's function of this name. As a layer it is `GradientDiffusion`."""
    conductance = (conductanceParameter, conductanceScalingUpdateInterval)
    return _filtered("gradient", image1, timeStep, numberOfIterations, *conductance)


def CurvatureAnisotropicDiffusion(
    image1: Any,
    timeStep: float = 0.0625,
    conductanceParameter: float = 3.0,
    conductanceScalingUpdateInterval: int = 1,
    numberOfIterations: int = 5,
) -> Any:
    """SimpleITK's function of this name. As a layer it is `CurvatureDiffusion`."""
    conductance = (conductanceParameter, conductanceScalingUpdateInterval)
    return _filtered("curvature", image1, timeStep, numberOfIterations, *conductance)


def CurvatureFlow(image1: Any, timeStep: float = 0.05, numberOfIterations: int = 5) -> Any:
    """SimpleITK's function of this name. As a layer it is `CurvatureFlow`."""
    return _filtered("flow", image1, timeStep, numberOfIterations)


def _filtered(
    kind: str,
    image: Any,
    time_step: float,
    iterations: int,
    conductance: float = 1,
    interval: int = 1,
) -> Any:
    if not isinstance(image, SimpleITK.Image):
        raise TypeError(f"image1 is a {type(image).__name__}: give a SimpleITK image.")
    values = SimpleITK.GetArrayViewFromImage(image)
    if image.GetNumberOfComponentsPerPixel() > 1 or values.dtype.kind == "c" or values.ndim > 3:
        raise RuntimeError(
            f"the image is {image.GetDimension()}-D, of {image.GetPixelIDTypeAsString()}: "
            "give a 2-D or 3-D one with one real value for each pixel."
        )
    check_count("numberOfIterations", iterations)
    check_count("conductanceScalingUpdateInterval", interval, least=1)
    spacing = image.GetSpacing()[::-1]
    _warn_if_unstable(kind, time_step, spacing)
    x = torch.from_numpy(values.astype(np.promote_types(values.dtype, np.float32)))[None, None]
    result = as_itk_does(kind, x, spacing, float(time_step), iterations, conductance, interval)
    filtered = SimpleITK.GetImageFromArray(result[0, 0].numpy(), isVector=False)
    filtered.CopyInformation(image)
    if kind == "flow" or values.dtype != np.float32:
        return SimpleITK.Cast(filtered, SimpleITK.sitkFloat64)
    return filtered


def _warn_if_unstable(kind: str, time_step: float, spacing: tuple[float, ...]) -> None:
    limit = min(spacing) / 2 ** (len(spacing) + 1)  # ITK's own
    if kind == "flow":
        limit = 1 / (2 * sum(step**-2 for step in spacing))
    if time_step > limit:
        warnings.warn(
            f"timeStep={time_step:g} may be unstable for this image: use at most {limit:.4g}.",
            RuntimeWarning,
            stacklevel=4,
        )
