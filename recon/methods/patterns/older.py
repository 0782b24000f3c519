"""Opening the files of `patterns` that hold its slices, or a packing of spheres in place of objects."""

import numpy as np

from recon.data.material import Material
from recon.methods.core.arrays import Arrays
from recon.methods.objects.fit import Match, ObjectFit
from recon.methods.patterns.settings import PatternSettings
from recon.methods.patterns.statistics import SliceStatistics
from recon.methods.planes.histograms import mean_chords
from recon.methods.planes.slices import Slices
from recon.objects.grains import Grains
from recon.objects.medium import Medium, Texture

MISFITS = (0.06, 0.12), (0.02, 0.05)  # On their scale and on today's: between these, the anchoring fades.


def upgraded(arrays: Arrays, settings: PatternSettings, material: Material) -> Arrays:
    if "normals" in arrays:  # The slices go, so that saving it again does not pass them on.
        found = SliceStatistics.of(Slices.from_arrays(arrays), material.fractions, settings.widest_spacing)
        arrays = _without(arrays, "slice/", "normals") | found.to_arrays()
    if "grains" in arrays:
        spread, density, packed, sign, size, flatness, texture, level, *roughness = arrays["grains"].tolist()
        shares = SliceStatistics.from_arrays(arrays).histograms(material.fractions, False, [1])
        radius = np.maximum(size * mean_chords(shares[min(arrays["order"][0], len(shares) - 1), :, 0]), 1)
        grains = Grains(spread, bool(packed), density, flatness=flatness)
        medium = Medium(grains, tuple(radius.tolist()), tuple(roughness), Texture(texture, level))
        match = Match(medium, sign > 0, float(np.interp(arrays["misfit"][0], *MISFITS)))
        arrays = (
            _without(arrays, "grains", "misfit")
            | ObjectFit([match], arrays["order"], arrays["lags"]).to_arrays()
        )
    return arrays


def _without(arrays: Arrays, *starts: str) -> Arrays:
    return {name: array for name, array in arrays.items() if not name.startswith(starts)}
