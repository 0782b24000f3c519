"""Following a path from noise, with a network's estimates of the data and of the noise."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from recon.methods.flow.paths import LinearPath

Denoise = Callable[[Tensor, float], tuple[Tensor, Tensor]]  # From xₜ and t to the means of x and ε.


class Sampler(nn.Module):
    """Steps from `start` to `end`, at shares (k / `steps`)^`skew` of the way. A subclass writes `forward`.

    Parameters
    ----------
    steps : int
    end : float
    skew : float
        Above 1, the early steps are the short ones. The largest features appear in those.
    start : float
        Above 0, the first state is still noise alone. That suits a stage whose condition tells more.

    Examples
    --------
    >>> AdamsBashforth(steps=2, skew=2).times.tolist()
    [0.0, 0.25, 1.0]
    """

    def __init__(self, steps: int, end: float = 1.0, skew: float = 1.0, start: float = 0.0) -> None:
        super().__init__()
        self.times: Tensor
        self.register_buffer("times", start + (end - start) * torch.linspace(0, 1, steps + 1) ** skew)

    def forward(self, denoise: Denoise, path: LinearPath, noise: Callable[[], Tensor]) -> Tensor:
        """xₜ at the last time. Each call of `noise` gives new standard normal numbers of its shape.

        `denoise(x, t)` gives the expected data and the expected noise, both of that shape.
        """
        raise NotImplementedError

    def _first(self, path: LinearPath, noise: Callable[[], Tensor]) -> Tensor:
        return noise().mul_(path.scales(float(self.times[0]))[1])


class AdamsBashforth(Sampler):
    """The deterministic flow, by the two-step method of Adams and Bashforth. `Sampler` has its arguments.

    Examples
    --------
    >>> towards_3 = lambda x, t: (torch.full_like(x, 3), (x - 3 * t) / (1 - t))
    >>> AdamsBashforth(4)(towards_3, LinearPath(), lambda: torch.ones(1))
    tensor([3.])
    """

    def forward(self, denoise: Denoise, path: LinearPath, noise: Callable[[], Tensor]) -> Tensor:
        x, before = self._first(path, noise), None
        for start, end in pairwise(self.times.tolist()):
            estimates = denoise(x, start)
            ahead = 1 if before is None else 1 + (end - start) / (2 * (start - before[0]))
            changes = (b - a for a, b in zip(path.scales(start), path.scales(end), strict=True))
            for change, now, earlier in zip(changes, estimates, (before or (0, estimates))[1], strict=True):
                x.add_(now, alpha=change * ahead).add_(earlier, alpha=change * (1 - ahead))
            before = start, estimates
        return x


class Ancestral(Sampler):
    """Each step draws the next state given the expected data, with new noise. `Sampler` has its arguments.

    This is stochastic localisation (Montanari, 2023). The new noise washes out the earlier steps' errors.

    Examples
    --------
    >>> towards_3 = lambda x, t: (torch.full_like(x, 3), (x - 3 * t) / (1 - t))
    >>> Ancestral(4)(towards_3, LinearPath(), lambda: torch.randn(1))
    tensor([3.])
    """

    def forward(self, denoise: Denoise, path: LinearPath, noise: Callable[[], Tensor]) -> Tensor:
        x = self._first(path, noise)
        for start, end in pairwise(self.times.tolist()):
            (data, old_noise), (alpha, sigma) = denoise(x, start), path.scales(start)
            next_alpha, next_sigma = path.scales(end)
            kept = alpha * next_sigma / (sigma * next_alpha)  # The old noise's correlation with the new.
            x = (next_alpha * data).add_(old_noise, alpha=next_sigma * kept)
            x.add_(noise(), alpha=next_sigma * (1 - kept**2) ** 0.5)
        return x
