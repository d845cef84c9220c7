"""DICOM, through pydicom: from a folder to a series, its frames, a stack, and back to files."""

from torchdiff.io import libraries  # noqa: F401
