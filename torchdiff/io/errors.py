"""What readers and writers raise for a file that they cannot take."""


class Refused(ValueError):
    """A reader's or writer's own reason and remedy, to follow the file's name."""


class UnevenCT(Refused):
    """It has no one grid, but can be filtered run by run."""
