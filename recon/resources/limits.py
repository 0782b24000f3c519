"""The memory and the CPU time that this process is allowed, as Slurm and Docker set them in cgroups."""

import functools
import math
import re
from pathlib import Path, PurePosixPath

import psutil

from recon.errors import ReconError

PROCESS = Path("/proc/self")


def memory() -> int:
    """The bytes that this process may use: the machine's, or its job's limit if that is lower."""
    limits = [
        limit
        for folder in _cgroup_folders("memory")
        for limit in _numbers(folder, "memory.max", "memory.limit_in_bytes")
    ]
    return min([int(psutil.virtual_memory().total), *limits])


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (available := memory()):
        raise ReconError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and this job may use {available / 2**30:,.1f} GiB. {remedy}"
        )


@functools.cache
def cpu_quota() -> int | None:
    """How many cores the job's CPU quota can keep busy, rounded up. None if it has no quota."""
    pairs = (
        _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _cgroup_folders("cpu")
    )
    return min((math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2), default=None)


@functools.cache  # Each block of a lazy image asks for the memory.
def _cgroup_folders(controller: str) -> tuple[Path, ...]:
    """This process's cgroup and all above it, in versions 1 and 2. Any of them may hold the limit."""
    memberships = {}
    folders: list[Path] = []
    for line in _read(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            memberships["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(PROCESS / "mountinfo").splitlines():
        mount, _, filesystem = (part.split(" ") for part in line.partition(" - "))
        kind, options = filesystem[0], filesystem[-1].split(",")
        if kind in memberships and (kind == "cgroup2" or controller in options):
            root, mount_point = map(_unescaped, mount[3:5])
            # A container's mount starts at its own cgroup, and hides the path that leads there.
            below = (
                memberships[kind].relative_to(root)
                if memberships[kind].is_relative_to(root)
                else PurePosixPath()
            )
            folders += (Path(mount_point, path) for path in (below, *below.parents))
    return tuple(folders)


def _numbers(folder: Path, *files: str) -> list[int]:
    """The positive numbers in `files`. A missing limit is spelled `max` or -1."""
    words = (word for file in files for word in _read(folder / file).split())
    return [int(word) for word in words if word.isdigit() and int(word)]


def _read(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
