"""Diffusion of a series as a whole, along its principal components."""

from torchdiff.schemes.joint.layer import JointDiffusion, joint_diffusion

__all__ = ["JointDiffusion", "joint_diffusion"]
