"""Layer files, and all that lets today's layers open what an earlier release stored."""

import lazy_loader

# `import torchdiff` needs `names`, and must not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
