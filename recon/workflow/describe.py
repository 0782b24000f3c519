"""`recon describe`"""

from collections.abc import Sequence
from typing import Literal

from recon.config.options import DescribeOptions
from recon.evaluation.description import FILES, Description
from recon.evaluation.measures.registry import files_of
from recon.image.microstructure import Phase
from recon.reporting import results
from recon.workflow.arguments import Images, given
from recon.workflow.job import Job
from recon.workflow.surveying import surveyed


def describe(
    image: Images,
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
    image : path, array, tensor or Microstructure, or a list, a folder or a table of them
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
        The further keys of `recon describe`, such as `read={"threshold": 90}`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Description
        Lengths are in µm if the image has a voxel size, and else in voxels. Like images give their
        means, and others `Several`. `to_dataframe` has each image, with its error bars.

    Examples
    --------
    >>> describe([[0, 0, 1, 1]] * 4, descriptors="s2").phases[1]["s2"]["x"].round(2).tolist()
    [0.5, 0.33, 0.0]
    """
    keys |= given(descriptors=descriptors, max_lag=max_lag, phase=phase, periodic=periodic)
    keys |= given(connectivity=connectivity, device=device)
    return Job[DescribeOptions]("describe", [image], keys).run(work)


def work(job: Job[DescribeOptions]) -> Description:
    names = job.options.descriptors or ()
    files = [*FILES, *files_of(["particles", *names] if "all" in names else names)]
    result: Description = surveyed(
        job, lambda _: files, lambda each: Description.of(*each, job.options, job.seconds)
    )
    job.tracker.table("descriptors", *result.table())
    job.show(result, table=results.FILE, report=FILES[-1])
    return result
