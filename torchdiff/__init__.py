"""Edge-preserving diffusion filters for MRI and CT as differentiable PyTorch layers."""

import lazy_loader

from torchdiff.core import former_names as _names

_names.forward_old_modules()

# The public names are listed in __init__.pyi. They load on first use, so that the command's
# help does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
