"""What two images with independent noise tell of each other."""
