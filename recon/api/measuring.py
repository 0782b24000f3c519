"""The verbs that measure, compare and export images."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from recon import cluster, config, key_effects
from recon.api.arguments import Axis, Images, Property, given
from recon.errors import ReconError
from recon.evaluation.comparisons.evaluator import evaluate_samples
from recon.evaluation.comparisons.samples import Comparison
from recon.evaluation.description import Description
from recon.evaluation.phases import phase_of_surface
from recon.evaluation.physical import Properties
from recon.image import as_image, exporting
from recon.image.microstructure import ImageLike, Phase
from recon.image.reading import as_images, one_or_several
from recon.image.writing import check_replaceable, files_of, kind_of_file, require_no_input
from recon.progress import Stopwatch
from recon.storage import PathLike


def describe(
    image: ImageLike,
    *,
    descriptors: str | Sequence[str] | None = None,
    max_lag: int | None = None,
    phase: Phase | None = None,
    periodic: bool = False,
    connectivity: Literal["faces", "corners"] = "faces",
    device: str = "auto",
    **keys: object,
) -> Description:
    """Measure every phase of an image.

    Parameters
    ----------
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). A grey one is segmented first.
    descriptors : str or sequence of str, optional
        Their names, or `all`. By default the quick ones.
    max_lag : int, optional
        How far curves reach, in voxels. By default half the shortest side, at most 128.
    phase : number or sequence of number, optional
        The stored value of the phase that the report shows first, or several to join. By default the
        darkest of a grey image, or the rarer of two if it has under 35 % and is no foam's struts. Else all
        alike.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    **keys
        Further config keys, such as `read={"threshold": 90}`.

    Returns
    -------
    Description
        Lengths are in µm if the image has a voxel size, and else in voxels.

    Examples
    --------
    >>> describe([[0, 0, 1, 1]] * 4, descriptors="s2").phases[1]["s2"]["x"].round(2).tolist()
    [0.5, 0.33, 0.0]
    """
    keys |= given(descriptors=descriptors, max_lag=max_lag, phase=phase)
    options = config.compose(keys | {"periodic": periodic, "connectivity": connectivity, "device": device})
    key_effects.warn_of_unused("describe", options)
    with cluster.connected(options.cluster, options.device):
        return Description.of(as_images(image, options.read), options, Stopwatch())


def compare(
    reference: Images,
    samples: Images,
    *,
    phase: Phase | None = None,
    descriptors: str | Sequence[str] | None = None,
    max_lag: int | None = None,
    properties: Property | Sequence[Property] | None = None,
    axes: Axis | Sequence[Axis] | None = None,
    conductivities: Sequence[float] | None = None,
    solver: Literal["stokes", "lbm"] = "stokes",
    connectivity: Literal["faces", "corners"] = "faces",
    normals: Sequence[Axis] | None = None,
    truth: ImageLike | None = None,
    device: str = "auto",
    **keys: object,
) -> Comparison:
    """Judge samples against the original.

    Each error is 100 · |mean of the samples − original| / |original|, with the L2 norm over a curve.

    Parameters
    ----------
    reference, samples : path, array, tensor, Microstructure, or a list of them
        2D (y, x) or 3D (z, y, x). Against a 2D original, the slices of 3D samples are measured.
    phase, descriptors, max_lag, connectivity, device
        As for `describe`.
    properties : sequence of {"tortuosity", "conductivity", "permeability", "elasticity", "drainage"}
        What to solve for, in the samples and in windows of the original of their size. By default
        volumes get their tortuosity, in windows of bounded size. An empty list solves nothing.
    axes : sequence of {"z", "y", "x"}, optional
        To solve along. By default all.
    conductivities : sequence of float, optional
        One for each phase, in the order of the stored values.
    solver : {"stokes", "lbm"}
        For the permeability.
    normals : sequence of {"z", "y", "x"}, optional
        For 2D originals, the axis that each is normal to.
    truth : path, array, tensor or Microstructure, optional
        For 2D originals and 3D samples, the real volume. The result's `truth` compares with that.
    **keys
        Further config keys, such as `moduli`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> compare("example:section", ["example:section"]).errors["s2"]
    0.0
    """
    keys |= given(phase=phase, descriptors=descriptors, max_lag=max_lag, properties=properties, axes=axes)
    keys |= given(conductivities=conductivities, normals=normals)
    options = config.compose(keys | {"solver": solver, "connectivity": connectivity, "device": device})
    listed = (
        list(samples) if isinstance(samples, np.ndarray) and samples.ndim == 4 else one_or_several(samples)
    )
    key_effects.warn_of_unused("compare", options)
    with cluster.connected(options.cluster, options.device):
        return evaluate_samples(as_images(reference, options.read), listed, options, Stopwatch(), truth)


def properties(
    image: ImageLike,
    properties: Property | Sequence[Property] | None = None,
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
        Further config keys, such as `conductivities`, `surface_tension` and `contact_angle`.

    Returns
    -------
    Properties

    Examples
    --------
    >>> found = properties([[0, 1]] * 2, "elasticity", moduli=[[10, 3], [26, 3]])
    >>> round(found["elasticity"]["bulk_modulus"], 1)
    15.1
    """
    keys |= given(properties=properties, phase=phase, axes=axes, moduli=moduli)
    options = config.compose(keys | {"periodic": periodic, "device": device})
    key_effects.warn_of_unused("properties", options)
    with cluster.connected(options.cluster, options.device):
        return Properties.of(as_images(image, options.read), options, Stopwatch())


def export(
    image: ImageLike,
    path: PathLike,
    *,
    format: str | None = None,
    phase: Phase | None = None,
    overwrite: bool = True,
    **keys: object,
) -> Path:
    """Save an image as a mesh for a simulator, or in any format of `write`. It is whole or absent.

    Parameters
    ----------
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). For a mesh, a grey one is segmented first.
    path : str or Path
    format : {"stl", "inp", "damask"}, optional
        By default the suffix of `path`. A grid for DAMASK has the suffix `.vti`.
    phase : number or sequence of number, optional
        For `stl`, the stored value whose surface it is, or several to join. By default as for `describe`.
    overwrite : bool
        As for `write`. A file that `image` names is never replaced.
    **keys
        Further config keys, such as `read={"crop": 64}`.

    Returns
    -------
    Path

    Examples
    --------
    >>> export("example:section", "pores.stl", read={"crop": 32}).name
    'pores.stl'
    """
    kind = format or kind_of_file(path)
    exporting.check_format(kind, np.empty(0))
    if kind not in (*exporting.MESHES, kind_of_file(path)):
        raise ReconError(f"{path} does not end in .{kind}. Rename it, or leave `format` out.")
    options = config.compose(keys | given(phase=phase, format=kind))
    key_effects.warn_of_unused("export", options)
    loaded, path = as_image(image, options.read), Path(path)
    named = [str(source) for source in (image, options.read.outside) if isinstance(source, str | os.PathLike)]
    require_no_input(files_of(path, loaded.shape)[:2], *named)
    check_replaceable(path, loaded, overwrite)
    return exporting.prepared(loaded, path.parent, options, phase_of_surface)(path)
