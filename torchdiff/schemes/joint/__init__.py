"""Diffusion of a series as a whole, along its principal components."""

from torchdiff.schemes.joint.contrasts import gain_alone
from torchdiff.schemes.joint.layer import JointDiffusion, joint_diffusion

__all__ = ["JointDiffusion", "gain_alone", "joint_diffusion"]
