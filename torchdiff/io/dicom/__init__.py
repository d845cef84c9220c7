"""DICOM, through pydicom: from a folder to a series, its frames, a stack, and back to files."""

from torchdiff.io.imports import hidden

with hidden("dl"):  # for the reason that `libraries` gives
    import pydicom  # noqa: F401
