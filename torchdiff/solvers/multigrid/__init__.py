"""Implicit steps by multigrid. Schemes call `run.solve_lagged`."""
