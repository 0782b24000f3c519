"""The cooling schedule: where it starts, and when it stops."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from recon.kernels.annealing.loop import RISES, RISES_ACCEPTED, TOTAL_RISE
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.settings import AnnealSettings

MEASURING = -1.0  # The temperature at which nothing is accepted.
COLD = 0.02  # The share of uphill moves accepted below which a stage can count as stagnant.
GAIN = 0.95
PROBES = 8  # Stages that find the first temperature.


@dataclass
class Schedule:
    """Follows one chain from stage to stage, and keeps its best state."""

    chain: Chain
    settings: AnnealSettings
    acceptance: float
    temperature: float = MEASURING
    stop: str | None = None
    history: list[tuple[int, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.best, self.least = self.chain.labels, self.chain.energy
        self._started, self._mark, self._idle, self._probes = time.monotonic(), self.least, 0, 0
        self.history.append((0, self.least))
        self.stop = "tolerance" if self.least <= self.settings.tolerance else None

    @property
    def is_probing(self) -> bool:
        return self._probes < PROBES

    @property
    def is_late(self) -> bool:
        return time.monotonic() - self._started > self.settings.max_seconds

    @property
    def done(self) -> float:
        """A guess at the share of the work that is over, from how far the energy has fallen."""
        start, end = self.history[0][1], max(self.settings.tolerance, 1e-14)
        return 1.0 if self.stop else math.log(start / self.least) / max(math.log(start / end), 1e-9)

    def after_stage(self, tally: np.ndarray) -> None:
        energy, rises = self.chain.energy, max(tally[RISES], 1)
        share = tally[RISES_ACCEPTED] / rises
        if energy < self.least:
            self.best, self.least = self.chain.labels, energy
        self.history.append((self.chain.trials, energy))
        if self.temperature == MEASURING:
            self.temperature = tally[TOTAL_RISE] * self.chain.unit / rises / -math.log(self.acceptance)
        elif self.is_probing:  # Rises vary widely, so their mean gives only a first guess.
            self.temperature *= math.log(np.clip(share, 0.01, 0.9)) / math.log(self.acceptance)
        else:
            self.temperature *= self.settings.cooling
            gained = self.least < GAIN * self._mark
            self._mark = self.least if gained else self._mark
            self._idle = 0 if gained or share > COLD else self._idle + 1
        self._probes += 1
        if self.least <= self.settings.tolerance:
            self.stop = "tolerance"
        elif self._idle >= self.settings.patience:
            self.stop = "stagnation"
        elif self.is_late:
            self.stop = "method.max_seconds"
