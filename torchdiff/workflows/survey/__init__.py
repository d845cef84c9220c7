"""Measuring the noise of scans, and scoring filters on repeats."""
