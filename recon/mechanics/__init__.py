"""How a material deforms: its effective linear elasticity, as a plain function on arrays."""

from recon.mechanics.stiffness import Elasticity, elasticity

__all__ = ["Elasticity", "elasticity"]
