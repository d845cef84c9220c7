"""Many scans into one folder."""
