"""The arrays that older models lack, with the values that they were made with.

A model of `patterns` that still holds its slices is converted by that class, whose code that takes.
"""

import numpy as np

CHANCES = (0.01, 1, 1, 1, 1, 1, 1)  # That a sweep visited a cell, by its unlike neighbours.


def upgraded(method: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    added = {"pyramid": _pyramid, "flow": _flow}.get(method)
    return added(arrays) | arrays if added else arrays


def _flow(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its top field was the one that resolves the features. A layout's fourth number is its cell."""
    return {"resolving_cell": np.array(arrays["layouts"][0, 3]), "top_guided_from": np.array(0.2)}


def _pyramid(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It had no margins, centred its inputs on equal fractions, and swept every cell in a wall."""
    phases = arrays["split_0/child_codes"].shape[1]
    added = {"margins": np.zeros(0, int), "mean": np.full(phases, 1 / phases)}
    for sweep in {name.partition("/")[0] for name in arrays if name.startswith("settle_")}:
        added |= {f"{sweep}/chances": np.array(CHANCES), f"{sweep}/is_lean": np.array(False)}
    return added
