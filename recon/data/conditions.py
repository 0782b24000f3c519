"""What the images of a dataset differ in, such as a temperature or a recipe."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from recon.errors import ReconError, unknown, warn

Condition = tuple[float | str, ...]  # A number or a category for each name.
DECADES = 100  # Positive numbers that span this ratio are taken by their logarithms.
RIDGE = 1e-6


def plain_name(heading: str) -> str:
    """As a key spells it: `Annealing temperature (°C)` is `annealing_temperature`."""
    return re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*", "", heading).casefold()).strip("_")


def in_words(names: Sequence[str], condition: Condition) -> str:
    return ", ".join(f"{name}={_spelled(value)}" for name, value in zip(names, condition, strict=True))


@dataclass(frozen=True)
class Conditions:
    """Those that a material was measured at. `Material.conditions` has them.

    Attributes
    ----------
    names : tuple of str
    measured : tuple of tuple
        The distinct ones, in the table's order. Each has a number or a category for each name.
    counts : ndarray, (measured, phases)
        The voxels of each phase that were read at each.

    Examples
    --------
    >>> conditions = Conditions(("depth", "rock"), ((10.0, "sand"), (30.0, "chalk")), np.ones((2, 2)))
    >>> conditions.code((15.0, "sand")).tolist()
    [-0.5, 0.0, 1.0]
    """

    names: tuple[str, ...]
    measured: tuple[Condition, ...]
    counts: np.ndarray

    @cached_property
    def levels(self) -> list[list[Any]]:
        """For each name, its values in ascending order."""
        return [sorted(set(column)) for column in zip(*self.measured, strict=True)]

    def code(self, condition: Condition) -> np.ndarray:
        """For a network: each number goes from −1 to 1 over its range, and each category is one-hot."""
        parts: list[float] = []
        for value, levels in zip(condition, self.levels, strict=True):
            if isinstance(value, str):
                parts += [value == level for level in levels]
                continue
            numbers = np.array([levels[0], levels[-1], value])
            is_wide = 0 < DECADES * levels[0] <= levels[-1]
            low, high, given = np.log(numbers.clip(levels[0] / DECADES)) if is_wide else numbers
            parts.append(2 * (given - low) / (high - low) - 1 if low < high else 0)
        return np.array(parts, np.float32)

    def interpolated(self, values: np.ndarray, condition: Condition) -> np.ndarray:
        """From `values` (measured, …). Between those conditions, it is a local linear regression."""
        voxels = self.counts.sum(axis=1)
        if condition in self.measured and voxels[place := self.measured.index(condition)]:
            return np.asarray(values[place])
        offsets = (self._codes - self.code(condition))[voxels > 0].astype(float)
        distances = np.linalg.norm(offsets, axis=1)
        neighbours = min(max(offsets.shape[1] + 1, round(len(offsets) ** 0.5)), len(offsets))
        weights = voxels[voxels > 0] * np.exp(
            -((distances / max(np.sort(distances)[neighbours - 1], RIDGE)) ** 2)
        )
        design = np.column_stack([np.ones(len(offsets)), offsets])
        weighted = design.T * weights / weights.sum()
        ridge = np.diag([0, *[RIDGE] * offsets.shape[1]])
        return np.asarray(np.linalg.solve(weighted @ design + ridge, weighted)[0] @ values[voxels > 0])

    def fractions_at(self, condition: Condition) -> np.ndarray:
        measured = self.counts / self.counts.sum(axis=1, keepdims=True).clip(1)
        least = measured[self.counts.any(axis=1)].min(axis=0) / 4  # A line may lead below zero.
        fractions = np.maximum(self.interpolated(measured, condition), least.clip(1e-9))
        return np.asarray(fractions / fractions.sum())

    def nearest(self, condition: Condition) -> Condition:
        """Of those that were measured."""
        return self.measured[np.linalg.norm(self._codes - self.code(condition), axis=1).argmin()]

    def knows(self, condition: Condition) -> bool:
        """Whether all its categories were measured."""
        pairs = zip(condition, self.levels, strict=True)
        return all(value in levels for value, levels in pairs if isinstance(value, str))

    def completed(self, given: Mapping[str, Any], among: Sequence[Condition] = ()) -> tuple[Condition, ...]:
        """All that the key `condition` stands for. A name that it leaves out takes the values of `among`,
        which by default are the measured ones."""
        chosen = {self._place(name): value for name, value in given.items()}
        chosen = {place: self._checked(place, value) for place, value in chosen.items()}
        others = among or self.measured
        alike = [each for each in others if all(each[place] == value for place, value in chosen.items())]
        changed = (tuple(chosen.get(k, value) for k, value in enumerate(each)) for each in alike or others)
        return tuple(dict.fromkeys(changed))

    def warn_if_beyond(self, conditions: Sequence[Condition]) -> None:
        for name, levels, values in zip(self.names, self.levels, zip(*conditions, strict=True), strict=True):
            if beyond := [value for value in values if not levels[0] <= value <= levels[-1]]:
                warn(
                    f"condition.{name}={_spelled(beyond[0])} is outside the range that was learnt, from "
                    f"{_spelled(levels[0])} to {_spelled(levels[-1])}. Nothing vouches for such samples."
                )

    def __str__(self) -> str:
        ranges = (
            ", ".join(levels) if isinstance(levels[0], str) else f"{levels[0]:g} to {levels[-1]:g}"
            for levels in self.levels
        )
        return "; ".join(f"{name}: {words}" for name, words in zip(self.names, ranges, strict=True))

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        measured = tuple(map(tuple, content["measured"]))
        return cls(tuple(content["names"]), measured, np.array(content["counts"], float))

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.array([*map(self.code, self.measured)])

    def _place(self, name: str) -> int:
        if plain_name(name) not in self.names:
            raise unknown("condition", name, self.names)
        return self.names.index(plain_name(name))

    def _checked(self, place: int, value: Any) -> float | str:
        name, levels = self.names[place], self.levels[place]
        if isinstance(levels[0], str):
            if matches := [level for level in levels if level.casefold() == str(value).strip().casefold()]:
                return str(matches[0])
            raise unknown(name, value, levels)
        try:
            return float(np.asarray_chkfinite(float(value)))
        except ValueError as error:
            raise ReconError(
                f"condition.{name}={value} is not valid. It should be a number, such as {levels[0]:g}."
            ) from error


def _spelled(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"
