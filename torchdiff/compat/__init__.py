"""Other libraries' diffusion filters, with their names, arguments and results."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submodules=["medpy", "sitk", "skimage"]
)
