"""Linear diffusion with given weights, by conjugate gradients with a multigrid preconditioner."""
