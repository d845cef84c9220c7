"""nibabel and pydicom, loaded while any module named dl is hidden.

pydicom imports GDCM where that is installed, and nibabel imports pydicom. GDCM fails on a folder of
that name beside the user's script.
"""

import sys

_theirs = sys.modules.pop("dl", None)
sys.modules["dl"] = None  # type: ignore[assignment]
try:
    import nibabel as nib
finally:
    del sys.modules["dl"]
    if _theirs is not None:
        sys.modules["dl"] = _theirs

__all__ = ["nib"]
