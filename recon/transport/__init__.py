"""How a material conducts: diffusion, creeping flow and drainage, as plain functions on arrays.

The two outer faces along an axis hold fixed values, the sides are closed, and voxels conduct only
across their faces.
"""

from recon.transport.capillarity import Drainage, drainage
from recon.transport.diffusion import Diffusion, conductivity, diffuse, formation_factor, tortuosity
from recon.transport.flow import Flow, compare_speeds, flow, permeability, speed_histogram

__all__ = [
    "Diffusion",
    "Drainage",
    "Flow",
    "compare_speeds",
    "conductivity",
    "diffuse",
    "drainage",
    "flow",
    "formation_factor",
    "permeability",
    "speed_histogram",
    "tortuosity",
]
