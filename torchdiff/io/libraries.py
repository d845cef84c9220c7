"""nibabel, loaded while any module named dl is hidden.

pydicom imports GDCM where that is installed, and nibabel imports pydicom. GDCM fails on a folder of
that name beside the user's script.
"""

from torchdiff.io.imports import hidden

with hidden("dl"):
    import nibabel as nib

__all__ = ["nib"]
