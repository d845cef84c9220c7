"""One folder for each scheme, with the same file names in all. Private."""
