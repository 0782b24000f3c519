"""Between networks and the plain arrays of a model file, without importing Lightning."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch

from recon.errors import ReconError
from recon.methods.core.arrays import CUSTOM, SIZES, Arrays, prefixed, under
from recon.training.parts import Parts

N = TypeVar("N", bound=torch.nn.Module)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Build networks from `seed` without disturbing the caller's random numbers."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


def arrays_of(network: torch.nn.Module) -> Arrays:
    return {name: value.detach().cpu().numpy().copy("K") for name, value in network.state_dict().items()}


def custom_arrays(networks: Mapping[str, torch.nn.Module]) -> Arrays:
    """The weights of the user's own networks, as `Fitted.attach` finds them."""
    each = (prefixed(f"{CUSTOM}{name}/", arrays_of(network)) for name, network in networks.items())
    return {name: array for arrays in each for name, array in arrays.items()}


def arrays_of_parts(parts: Parts) -> Arrays:
    """The sizes and the trained weights of the networks that a config has named."""
    sizes = {f"{name}/{key}": np.array(n) for name, each in parts.sizes.items() for key, n in each.items()}
    return prefixed(SIZES, sizes) | custom_arrays(parts.networks)


def networks_for(arrays: Arrays, block: Mapping[str, Any]) -> dict[str, torch.nn.Module]:
    """New ones of the class that `block` names. A model's `arrays` give only their sizes."""
    parts, stored = Parts({"network": block}), under(SIZES, arrays)
    with seeded(0):
        for name in {key.partition("/")[0] for key in stored}:
            parts.arguments(name, **{key: int(size) for key, size in under(f"{name}/", stored).items()})
    return parts.networks


def tensors_of(arrays: Mapping[str, np.ndarray]) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


def loaded(network: N, arrays: Arrays) -> N:
    """`network` with the weights `arrays`, ready for sampling."""
    try:
        network.load_state_dict(tensors_of(arrays))
    except RuntimeError as error:
        raise ReconError(
            f"The stored weights do not fit the network. {' '.join(str(error).split())}"
        ) from error
    return network.eval().requires_grad_(False)


def cross_entropy(logits: torch.Tensor, classes: torch.Tensor, smoothing: float = 0.0) -> torch.Tensor:
    """The mean over `classes` (batch, …), of `logits` (batch, classes, …).

    torch's own refuses CUDA tensors in its deterministic mode.
    """
    logarithms = logits.log_softmax(1, dtype=torch.float32)
    return -logarithms.gather(1, classes[:, None]).mean().lerp(logarithms.mean(), smoothing)
