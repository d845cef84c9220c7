"""Denoising the mean of two scans."""

import lazy_loader

# Older pickles look for the function here.
__getattr__, _, _ = lazy_loader.attach(__name__, submod_attrs={"function": ["denoise_pair"]})
