"""The base of every layer, and what all their calls have in common."""
