"""The checkpoints in an output folder: a folder for each fit, named by its fingerprint."""

from pathlib import Path

from recon.output.transaction import remove_empty
from recon.storage import PARTIAL_PREFIX

CHECKPOINTS = "checkpoints"


def begun_fits(folder: Path) -> list[str]:
    """The fingerprints of the fits that have a checkpoint."""
    return sorted({file.parent.name for file in folder.glob(f"{CHECKPOINTS}/{'[0-9a-f]' * 16}/*.ckpt")})


def drop_checkpoints(folder: Path, fingerprint: str | None) -> None:
    if fingerprint:
        fit = folder / CHECKPOINTS / fingerprint
        for file in [*fit.glob("*.ckpt"), *fit.glob(f"{PARTIAL_PREFIX}*")]:
            file.unlink()
        remove_empty([fit, fit.parent])
