"""Explicit steps along arcs. Schemes call `run.advance`."""
