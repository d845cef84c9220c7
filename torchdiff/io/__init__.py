"""Scans on disk as tensors with their geometry."""

import lazy_loader

# Layer files need `atomic` alone, and should not wait for nibabel.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
