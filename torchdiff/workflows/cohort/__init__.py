"""Processes many scans into one folder."""
