"""Layer files, and the registry of the classes that they may name."""

from torchdiff.storage.files import from_record, load, read_record, save, to_record

__all__ = ["from_record", "load", "read_record", "save", "to_record"]
