"""The model file: safetensors, with one JSON header and a checksum over all of it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from recon.errors import ReconError
from recon.storage import PathLike, atomic, plain

FORMAT = 1


def is_model_file(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".safetensors"


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    header = plain({"format": FORMAT, **header})
    # One metadata entry, since safetensors writes several in a different order each time.
    metadata = {"recon": json.dumps(header | {"sha256": checksum(header, arrays)})}
    with atomic(path) as partial:
        partial.write_bytes(safetensors.numpy.save(arrays, metadata))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not Path(path).is_file():
        raise ReconError(f"There is no model file {path}. `recon fit IMAGE` writes one.")
    try:
        with safetensors.safe_open(str(path), "np") as file:
            header = dict(json.loads((file.metadata() or {})["recon"]))
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version, stated = int(header["format"]), header.pop("sha256")
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise ReconError(
            f"{path} is not a recon model, or it is truncated or damaged. "
            "Give the model.safetensors that `recon fit` wrote."
        ) from error
    if version > FORMAT:
        raise ReconError(f"{path} has format {version}, from a newer recon. Upgrade to open it.")
    if stated != checksum(header, arrays):
        raise ReconError(f"{path} was altered or damaged after it was saved. Copy or fit it again.")
    return header, arrays


def checksum(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
