"""`recon properties`"""

from collections.abc import Sequence

from recon.config.options import PropertiesOptions
from recon.evaluation import bpx
from recon.evaluation.measures.registry import files_of
from recon.evaluation.physical import FILES, Properties, field_files
from recon.image.microstructure import Microstructure, Phase
from recon.reporting import results
from recon.workflow.arguments import Axis, Images, given
from recon.workflow.job import Job
from recon.workflow.surveying import surveyed


def properties(
    image: Images,
    properties: str | Sequence[str] | None = None,
    *,
    phase: Phase | None = None,
    axes: Axis | Sequence[Axis] | None = None,
    moduli: Sequence[Sequence[float]] | None = None,
    periodic: bool = False,
    device: str = "auto",
    **keys: object,
) -> Properties:
    """Solve for the physical properties of an image.

    Parameters
    ----------
    image : path, array, tensor or Microstructure, or a list, a folder or a table of them
        2D (y, x) or 3D (z, y, x). A grey one is segmented first.
    properties : str or sequence of str, optional
        Of `tortuosity`, `conductivity`, `permeability`, `elasticity`, `drainage`, `relative_permeability` and
        `electrode`. By default the tortuosity, and the elasticity if there are `moduli`.
    phase : number or sequence of number, optional
        The stored value of the pores, or several to join. By default as for `describe`: if none stands out,
        each is solved.
    axes : sequence of {"z", "y", "x"}, optional
        For transport and drainage. By default all.
    moduli : sequence of (K, G), optional
        For elasticity: the bulk and shear modulus of each stored value, in GPa.
    periodic : bool
        Whether opposite faces join.
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    **keys
        The further keys of `recon properties`, such as `windows` and `electrode={"pore": 0}`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Properties
        Like images give their means, and others `Several`. `to_dataframe` has each image, with error bars.

    Examples
    --------
    >>> found = properties([[0, 1]] * 2, "elasticity", moduli=[[10, 3], [26, 3]])
    >>> round(found["elasticity"]["bulk_modulus"], 1)
    15.1
    """
    keys |= given(
        properties=properties, phase=phase, axes=axes, moduli=moduli, periodic=periodic, device=device
    )
    return Job[PropertiesOptions]("properties", [image], keys).run(work)


def work(job: Job[PropertiesOptions]) -> Properties:
    options = job.options

    def files(image: Microstructure) -> list[str]:
        merged = [bpx.FILE] * bool(options.electrode.bpx)
        return [*FILES, *field_files(options, image.ndim), *files_of(options.properties), *merged]

    result: Properties = surveyed(job, files, lambda each: Properties.of(*each, options, job.seconds))
    job.tracker.log(0, result.numbers())
    job.show(result, table=results.FILE, report=FILES[1])
    return result
