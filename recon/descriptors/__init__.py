"""Statistics of one phase, as plain functions on 2D and 3D masks.

A mask is any array whose non-zero voxels are the phase. Index d of a curve is lag d. A CuPy array
or a CUDA tensor is measured on its device, and the curves stay there.
"""

from recon.descriptors.clusters import c2, connected_fraction, label_clusters
from recon.descriptors.curvature import wall_curvature
from recon.descriptors.entropic import entropic
from recon.descriptors.interfaces import interface_area, triple_phase_boundary
from recon.descriptors.lineal import chords, lineal_path
from recon.descriptors.local_porosity import local_porosity
from recon.descriptors.minkowski import euler_number, minkowski, minkowski_curves, surface_area
from recon.descriptors.orientation import orientation
from recon.descriptors.particle_sizes import particle_radii
from recon.descriptors.particles import label_particles, particles
from recon.descriptors.pore_size import local_thickness, pore_size
from recon.descriptors.radial import s2_map, s2_radial
from recon.descriptors.surfaces import fss, fsv
from recon.descriptors.two_point import correlation_length, cross_correlation, fraction, s2, s2_diagonal
from recon.descriptors.windows import representative_volume

__all__ = [
    "c2",
    "chords",
    "connected_fraction",
    "correlation_length",
    "cross_correlation",
    "entropic",
    "euler_number",
    "fraction",
    "fss",
    "fsv",
    "interface_area",
    "label_clusters",
    "label_particles",
    "lineal_path",
    "local_porosity",
    "local_thickness",
    "minkowski",
    "minkowski_curves",
    "orientation",
    "particle_radii",
    "particles",
    "pore_size",
    "representative_volume",
    "s2",
    "s2_diagonal",
    "s2_map",
    "s2_radial",
    "surface_area",
    "triple_phase_boundary",
    "wall_curvature",
]
