"""Which files of a folder belong together, and in what order, as the numbers in their names tell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recon.image.formats.units import microns

DECIMAL, WHOLE = re.compile(r"(-?[0-9]+(?:[.,][0-9]+)?)"), re.compile(r"(-?[0-9]+)")


@dataclass(frozen=True)
class Series:
    """Files whose names differ in one number, which is their position."""

    name: str  # A glob of them, or the name of the only one.
    files: list[Path]
    positions: np.ndarray  # Ascending.
    unit: float | None = None  # Of the positions in µm, if the names have one: `z_0.25um.png`.

    @property
    def gaps(self) -> list[str]:
        steps = np.diff(self.positions)
        wide = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf))
        return [f"between {self.files[at].name} and {self.files[at + 1].name}" for at in wide]


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """slice2 before slice10."""

    def key(path: Path) -> list[int | str]:
        parts = re.split(r"([0-9]+)", str(path).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(paths, key=key)


def series_among(paths: Sequence[Path], root: Path) -> list[Series]:
    """Their names are relative to `root`."""
    alike: dict[str, list[Path]] = {}
    for path in natural_order(paths):
        alike.setdefault(DECIMAL.sub("#", path.relative_to(root).as_posix().lower()), []).append(path)
    return [series for files in alike.values() for series in _split(files, root)]


def _split(files: list[Path], root: Path) -> list[Series]:
    """Names that are alike but for their numbers. The number that has the most values is the position."""
    names = [file.relative_to(root).as_posix() for file in files]
    if len(files) == 1:
        return [Series(names[0], files, np.zeros(1))]
    parts, numbers = _numbers(names, DECIMAL)
    if len(np.unique(numbers, axis=0)) < len(files):  # scan2.1 and scan2.10 are no decimals.
        parts, numbers = _numbers(names, WHOLE)
    counts = np.array([len(np.unique(column)) for column in numbers.T])
    axis = len(counts) - 1 - int(counts[::-1].argmax())
    # Numbers that differ in every name go along with the position, as an index beside a depth does.
    varying = {axis, *np.flatnonzero(counts == len(files)).tolist()}
    stacks: dict[tuple[float, ...], list[int]] = {}
    for at in np.argsort(numbers[:, axis], kind="stable"):
        stacks.setdefault(tuple(np.delete(numbers[at], [*varying])), []).append(at)
    unit = re.match(r" ?([a-zµ]m)(?![a-z])", parts[0][2 * axis + 2].lower())
    return [
        Series(
            "".join("*" if k % 2 and k // 2 in varying else part for k, part in enumerate(parts[members[0]])),
            [files[at] for at in members],
            numbers[members, axis],
            microns(unit and unit[1]),
        )
        for _, members in sorted(stacks.items())
    ]


def _numbers(names: Sequence[str], pattern: re.Pattern[str]) -> tuple[list[list[str]], np.ndarray]:
    """Each name cut into text and numbers in turn, and those (names, numbers)."""
    parts = [pattern.split(name) for name in names]
    numbers = np.array([[float(part.replace(",", ".")) for part in pieces[1::2]] for pieces in parts])
    # A hyphen that every name has, right after a letter or a digit, is no minus.
    is_joined = [(text[-1:].isalnum() if text else k > 0) for k, text in enumerate(parts[0][:-1:2])]
    return parts, np.where(np.signbit(numbers).all(axis=0) & is_joined, -numbers, numbers)
