"""The noise estimates. Other packages use them through `estimates`."""

# Pickles name the public functions by this module.
from torchdiff.measure.noise.estimates import estimate_noise, profile_noise, remove_rician_bias

__all__ = ["estimate_noise", "profile_noise", "remove_rician_bias"]
