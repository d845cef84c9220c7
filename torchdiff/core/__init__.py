"""Stencils, neighbourhoods, integrators, learnable values and input checks. Private."""
