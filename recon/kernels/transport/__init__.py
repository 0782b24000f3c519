"""The loops of the diffusion and flow solvers."""
