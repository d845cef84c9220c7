"""Layers as transforms of MONAI and TorchIO. Each library is loaded only with its own transforms.

They take the layer's spacing, or else the image's own, compute no gradient, and leave their input
as it was. After an upsampling layer the affine describes the finer grid.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
