__version__ = "0.3.0"

PRESET_VERSIONS = {"mri": (1, 2, 3, 4), "ct": (1, 2, 3), "mri-fast": (1, 2, 3)}
