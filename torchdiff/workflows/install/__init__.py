"""Trying and checking an installation."""
