"""How a material conducts: diffusion, creeping flow and two fluids, as plain functions on arrays.

The two outer faces along an axis hold fixed values, the sides are closed, and voxels conduct only
across their faces.
"""

from recon.transport.capillarity import Drainage, drainage
from recon.transport.diffusion import Diffusion, conductivity, diffuse, formation_factor, tortuosity
from recon.transport.flow import Flow, compare_speeds, flow, permeability, speed_histogram
from recon.transport.impedance import electrode_tortuosity
from recon.transport.two_phase import Displacement, RelativePermeability, relative_permeability

__all__ = [
    "Diffusion",
    "Displacement",
    "Drainage",
    "Flow",
    "RelativePermeability",
    "compare_speeds",
    "conductivity",
    "diffuse",
    "drainage",
    "electrode_tortuosity",
    "flow",
    "formation_factor",
    "permeability",
    "relative_permeability",
    "speed_histogram",
    "tortuosity",
]
