"""`recon properties`"""

from collections.abc import Sequence

from recon.config.options import PropertiesOptions
from recon.evaluation.physical import FILES, Properties, field_file
from recon.image.microstructure import ImageLike, Phase, axis_names
from recon.workflow.arguments import Axis, given
from recon.workflow.job import Job
from recon.workflow.reading import read_all


def properties(
    image: ImageLike,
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
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). A grey one is segmented first.
    properties : sequence of {"tortuosity", "conductivity", "permeability", "elasticity", "drainage"}
        By default the tortuosity, and the elasticity if there are `moduli`.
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
        The further keys of `recon properties`, such as `conductivities` and `surface_tension`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Properties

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
    images, options = read_all(job), job.options
    has_fields = options.saturation_field and "drainage" in (options.properties or ())
    axes = (options.axes or axis_names(images[0].ndim)) if has_fields else ()
    job.begin([*FILES, *map(field_file, axes)])
    result = Properties.of(images, options, job.seconds)
    job.save(result)
    job.tracker.log(0, result.numbers())
    job.facts["measures"] = result.columns()
    job.show(result, results=FILES[0], report=FILES[1])
    return result
