"""The integrators that several schemes share. Private."""
