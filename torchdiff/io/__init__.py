"""Scans on disk as tensors with their geometry."""

from torchdiff.io.files import read, write
from torchdiff.io.scan import Scan

__all__ = ["Scan", "read", "write"]
