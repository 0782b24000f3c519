"""`recon export`"""

import os
from functools import partial
from pathlib import Path

import numpy as np

from recon.config.options import ExportOptions
from recon.errors import ReconError
from recon.evaluation.phases import phase_of_surface
from recon.image import exporting
from recon.image.microstructure import ImageLike, Phase
from recon.image.writing import check_replaceable, files_of, kind_of_file, require_no_input
from recon.storage import PathLike
from recon.workflow.arguments import given
from recon.workflow.job import Job
from recon.workflow.reading import read_one


def export(
    image: ImageLike,
    path: PathLike | None = None,
    *,
    format: str | None = None,
    phase: Phase | None = None,
    overwrite: bool | None = None,
    **keys: object,
) -> Path:
    """Save an image as a mesh for a simulator, or in any format of `write`. It is whole or absent.

    Parameters
    ----------
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). For a mesh, a grey one is segmented first.
    path : str or Path, optional
        Without it, give `out`: the file is then named after the image, as by `recon export`.
    format : {"stl", "inp", "damask"}, optional
        By default the suffix of `path`. A grid for DAMASK has the suffix `.vti`.
    phase : number or sequence of number, optional
        For `stl`, the stored value whose surface it is, or several to join. By default as for `describe`.
    overwrite : bool, optional
        By default `path` is replaced, as by `write`, and a result in `out` is not. A file that `image`
        names is never replaced.
    **keys
        The further keys of `recon export`, such as `read={"crop": 64}`.

    Returns
    -------
    Path

    Examples
    --------
    >>> export("example:section", "pores.stl", read={"crop": 32}).name
    'pores.stl'
    """
    if (path is None) == (keys.get("out") is None):
        raise ReconError("Give either the path of the file, or out= for its folder.")
    if path is None:
        keys |= given(format=format, phase=phase, overwrite=overwrite)
        return Job[ExportOptions]("export", [image], keys).run(work)
    kind = format or kind_of_file(path)
    exporting.check_format(kind, np.empty(0))
    if kind not in (*exporting.MESHES, kind_of_file(path)):
        raise ReconError(f"{path} does not end in .{kind}. Rename it, or leave `format` out.")
    job = Job[ExportOptions]("export", [image], keys | given(format=kind, phase=phase))
    return job.run(partial(_to_path, path=Path(path), overwrite=overwrite is not False))


def work(job: Job[ExportOptions]) -> Path:
    kind, out = job.options.format, job.folder.path
    exporting.check_format(kind, np.empty(0))
    image = read_one(job)
    stem = exporting.stem_of(image.name)
    name = exporting.with_suffix(Path(stem), kind)
    job.begin([name.name] if kind in exporting.MESHES else exporting.names_in(out, stem, kind, image.shape))
    write = exporting.prepared(image, out, job.options, phase_of_surface)
    with job.seconds.stage("write"), job.folder.writing() as stage:
        written = write(stage / name).name
    job.show(None, written=written)
    return out / written


def _to_path(job: Job[ExportOptions], path: Path, overwrite: bool) -> Path:
    image, sources = read_one(job), (*job.sources, job.options.read.outside)
    named = [str(source) for source in sources if isinstance(source, str | os.PathLike)]
    require_no_input(files_of(path, image.shape)[:2], *named)
    check_replaceable(path, image, overwrite)
    return exporting.prepared(image, path.parent, job.options, phase_of_surface)(path)
