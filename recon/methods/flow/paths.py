"""Probability paths: how noise turns into data as the time goes from 0 to 1."""

from typing import TypeVar

import torch
from torch import Tensor, nn

Time = TypeVar("Time", float, Tensor)


class LinearPath(nn.Module):
    """xₜ = α x + σ ε, with α = t and σ = 1 − t (Lipman et al., 2023). Subclass it for another path.

    Parameters
    ----------
    last : float
        The latest time that training sees.
    skew : float
        Training times are `last` · u^`skew`, for uniform u. Shapes are decided early, so it is above 1.

    Examples
    --------
    >>> LinearPath().scales(0.25)
    (0.25, 0.75)
    """

    def __init__(self, last: float = 1.0, skew: float = 1.5) -> None:
        super().__init__()
        self.schedule: Tensor
        self.register_buffer("schedule", torch.tensor([last, skew]))

    def scales(self, time: Time) -> tuple[Time, Time]:
        """α and σ. At time 0, they are 0 and 1."""
        return time, 1 - time

    def training_times(self, uniform: Tensor) -> Tensor:
        """From numbers (batch,) that are uniform between 0 and 1."""
        return self.schedule[0] * uniform ** self.schedule[1]
