__version__ = "0.4.0"

PRESET_VERSIONS = {
    "mri": (1, 2, 3, 4, 5),
    "ct": (1, 2, 3, 4),
    "mri-fast": (1, 2, 3, 4),
    "pet": (1,),
}
