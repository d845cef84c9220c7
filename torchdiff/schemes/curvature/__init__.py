"""The filters that ITK made common: curvature diffusion, curvature flow, and its gradient form."""

from torchdiff.schemes.curvature.flow_layer import CurvatureFlow, curvature_flow
from torchdiff.schemes.curvature.layer import (
    CurvatureDiffusion,
    GradientDiffusion,
    curvature_diffusion,
    gradient_diffusion,
)
from torchdiff.schemes.curvature.run import as_itk_does

__all__ = [
    "CurvatureDiffusion",
    "CurvatureFlow",
    "GradientDiffusion",
    "as_itk_does",
    "curvature_diffusion",
    "curvature_flow",
    "gradient_diffusion",
]
