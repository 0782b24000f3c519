"""The measures by name. The keys `properties` and `descriptors` choose among them."""

import re
from collections.abc import Sequence
from typing import TypeVar

from recon.errors import ReconError, unknown
from recon.evaluation.measures.base import Measure, Request
from recon.evaluation.measures.curves import Curves
from recon.evaluation.measures.drainage import Drainage
from recon.evaluation.measures.elasticity import Elasticity
from recon.evaluation.measures.electrode import Electrode
from recon.evaluation.measures.grains import Grains
from recon.evaluation.measures.interfaces import Interfaces
from recon.evaluation.measures.orientation import Orientation
from recon.evaluation.measures.particles import Particles
from recon.evaluation.measures.relative_permeability import RelativePermeability
from recon.evaluation.measures.shapes import Shapes
from recon.evaluation.measures.structure import Structure
from recon.evaluation.measures.transport import Transport
from recon.plugins import imported

M = TypeVar("M", bound=type[Measure])
BUILT_IN: tuple[type[Measure], ...] = (
    Curves,
    Shapes,
    Structure,
    Transport,
    Elasticity,
    Drainage,
    RelativePermeability,
    Electrode,
    Interfaces,
    Particles,
    Grains,
    Orientation,
)
# The keys that the JSON files and the verdict have already.
TAKEN = """all clusters connected_fraction connectivity copy_floor copy_score cross_correlation curvature
differences distance distributions errors euler floor format formation_factor fraction fraction_interval
grey groups images intervals max_lag minkowski_curves name objects outside percolates periodic phase phases
porosity_laws profile reference samples score shape shapes sphericity steering_cost surface targets topology
truth unit verdict verdict_window voxel_size walls warnings windows withheld"""

_registered: dict[str, type[Measure]] = {}


def register_measure(measure: M) -> M:
    """Make a measure of your own known by its `name`, in this process. It can decorate the class.

    Registering a name again replaces the class. The command line takes `properties=[MODULE:CLASS]` instead.

    Parameters
    ----------
    measure : subclass of Measure

    Returns
    -------
    type
        `measure` itself.

    Examples
    --------
    >>> import recon
    >>> @recon.register_measure
    ... class Voxels(recon.Measure):
    ...     name, unit = "size", "voxels"
    ...     def of(self, image):
    ...         return image.where(self.phase).sum()
    >>> recon.properties([[1, 0], [0, 0]], "size")["size"]
    {'value': 1.0, 'unit': 'voxels'}
    """
    if not (isinstance(measure, type) and issubclass(measure, Measure)) or measure.__abstractmethods__:
        raise ReconError(f"{measure!r} is no measure. Give a subclass of recon.Measure that has `of`.")
    name = getattr(measure, "name", "")
    taken = {*TAKEN.split(), *(n for kind in BUILT_IN for n in (kind.name, *kind.names()))}
    if (
        not re.fullmatch(r"[a-z]\w*", name, re.ASCII)
        or name in taken
        or name.startswith(tuple(f"{start}_" for start in Transport.names()))
    ):
        raise ReconError(f"The `name` of {measure.__name__} is taken, or is no plain word. Choose another.")
    _registered[name] = measure
    return measure


def files_of(names: Sequence[str] | None) -> list[str]:
    """Those that the measures of these names have of their own."""
    return [file for kind in BUILT_IN if kind.name in (names or ()) for file in kind.files]


def measures_for(request: Request, key: str) -> list[Measure]:
    """Those that `key` of the request's options asks for, with one for each phase that is measured."""
    given: Sequence[str] | None = ["all"] if key == "verdict" else getattr(request.options, key)
    names = [register_measure(imported(name)).name if ":" in name else name for name in given or ()]
    kinds = [kind for kind in (*BUILT_IN, *_registered.values()) if kind.key == key]
    known = [name for kind in kinds for name in kind.names()]
    valid = known if key == "properties" else [*known, "all"]
    for name in names:
        if name not in valid:
            if other := next(
                (kind for kind in BUILT_IN if kind.key != "verdict" and name in kind.names()), None
            ):
                verb = "describe" if other.key == "descriptors" else "properties"
                raise ReconError(
                    f"{name} is one of the {other.key}. Try: recon {verb} IMAGE {other.key}=[{name}]"
                )
            raise unknown({"properties": "property", "descriptors": "descriptor"}[key], name, valid)
    return [
        measure for kind in kinds for measure in kind.asked_for(request, known if "all" in names else names)
    ]
