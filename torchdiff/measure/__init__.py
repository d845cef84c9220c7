"""Noise estimators, threshold and stop rules, and image metrics. Private."""
