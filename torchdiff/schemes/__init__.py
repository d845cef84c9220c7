"""One file per scheme: its function, then its layer. Private."""
