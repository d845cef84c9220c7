"""Jobs that do not fit in memory."""
