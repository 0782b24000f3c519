"""The two things that a model needs from other methods.

Nothing here may import a method or the registry, so `recon.methods` fills these in as it is imported.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Refiner(Protocol):
    """What `refine=` runs on the samples of any method."""

    def learn(self, data: Any) -> dict[str, np.ndarray]:
        """What each model is to keep of its TrainingSet, so that refining needs only the model's file."""

    def check(self, material: Any, spec: Any) -> None:
        """Refuse a SampleSpec whose samples cannot be refined."""

    def fitted(self) -> set[str]:
        """The quantities that refining steers."""

    def refine(
        self, material: Any, arrays: dict[str, np.ndarray], samples: list[np.ndarray], spec: Any
    ) -> list[np.ndarray]: ...


class Hooks:
    able_to: Callable[[Any], list[str]]  # The names of the methods that have a Capability.
    refiner: Callable[[], Refiner]


hooks = Hooks()
