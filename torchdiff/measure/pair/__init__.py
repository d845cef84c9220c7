"""Local statistics of two images of one object with independent noise."""
