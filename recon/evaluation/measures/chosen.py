"""The measures that the keys `properties` and `descriptors` ask for."""

from recon.config import Options
from recon.evaluation.measures.base import Measure
from recon.evaluation.measures.drainage import DrainageMeasure
from recon.evaluation.measures.elasticity import ElasticityMeasure
from recon.evaluation.measures.interfaces import InterfaceMeasure
from recon.evaluation.measures.particles import ParticleMeasure
from recon.evaluation.phases import Phases


def property_measures(
    options: Options, phases: Phases, ndim: int, periodic: bool, keeps_fields: bool = False
) -> list[Measure]:
    """Moduli alone ask for elasticity, as conductivities do for conductivity."""
    names, measures = options.properties or (), list[Measure]()
    if "elasticity" in names or (options.properties is None and options.moduli is not None):
        measures.append(ElasticityMeasure(options, phases.values, periodic))
    if "drainage" in names:
        measures += [DrainageMeasure(options, phase, ndim, periodic, keeps_fields) for phase in phases.each]
    return measures


def descriptor_measures(options: Options, phases: Phases, periodic: bool) -> list[Measure]:
    names, measures = set(options.descriptors or ()), list[Measure]()
    if names & {"interfaces", "all"}:
        measures.append(InterfaceMeasure(phases.values, periodic, "interfaces" in names))
    if names & {"particles", "all"}:
        measures += [ParticleMeasure(phase, periodic) for phase in phases.each]
    return measures
