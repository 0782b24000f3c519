"""Seeding the global generators, for users' own code. recon's takes its random numbers as arguments."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np


def seed_globally(seed: int, devices: Sequence[str]) -> None:
    """Those of Python, NumPy and torch. Each GPU gets numbers of its own."""
    import torch

    host, *others = np.random.SeedSequence(seed).generate_state(1 + len(devices)).tolist()
    random.seed(host)
    np.random.seed(host)  # noqa: NPY002
    torch.default_generator.manual_seed(host)
    for gpu, its_seed in zip(_gpus(devices), others, strict=False):
        with torch.cuda.device(gpu):
            torch.cuda.manual_seed(its_seed)


@contextmanager
def seeded_globally(seed: int, devices: Sequence[str]) -> Iterator[None]:
    """Afterwards they are as they were."""
    import torch

    of_python, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(_gpus(devices)):
            seed_globally(seed, devices)
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)  # noqa: NPY002


def _gpus(devices: Sequence[str]) -> list[str]:
    return [device for device in devices if device.startswith("cuda")]
