"""Which training events are kept back for validation."""

import numpy as np

ONE_TILE_IN = 11


def is_held_out(places: np.ndarray, tile: int) -> np.ndarray:
    """Whole tiles, scattered over the image, since an event is nearly a copy of its neighbours.

    `places` (events, ndim) are in the original image, so that all its shifted grids agree.
    """
    return np.asarray(places // tile @ (1, 3, 7)[: places.shape[1]] % ONE_TILE_IN == 5)


def pools(held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events to train on and those to validate on. Neither is left empty."""
    everything = np.arange(len(held_out))
    training, validation = everything[~held_out], everything[held_out]
    return (training if len(training) else everything), (validation if len(validation) else everything)
