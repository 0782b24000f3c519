"""Between networks and the plain arrays of a model file, without importing Lightning."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch

from recon.methods.model import Arrays


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Build networks from `seed` without disturbing the caller's random numbers."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


def arrays_of(network: torch.nn.Module) -> Arrays:
    return {name: value.detach().cpu().numpy() for name, value in network.state_dict().items()}


def tensors_of(arrays: Mapping[str, np.ndarray]) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}
