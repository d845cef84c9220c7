"""The errors that readers and writers raise for a file that they cannot take."""


class Refused(ValueError):
    """A reason and a remedy from a reader or a writer, worded to follow the file's name."""


class UnevenCT(Refused):
    """A CT series with uneven slice spacing, which can still be filtered run by run."""
