"""Hydra's config groups, installed as `recon.conf`."""

from pathlib import Path


def choices(group: str) -> list[str]:
    """The names that `group=` takes."""
    folder = Path(__file__).parent / group
    return sorted(file.relative_to(folder).with_suffix("").as_posix() for file in folder.rglob("*.yaml"))
