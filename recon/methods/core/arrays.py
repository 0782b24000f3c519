"""The named arrays that a model consists of."""

from recon.image.microstructure import Array

Arrays = dict[str, Array]
CUSTOM = "custom/"  # The weights of a network whose class is the user's own are under custom/NAME/.
SIZES = "sizes/"  # Under sizes/NAME/ are those that its class was called with, if a config named that.
REFINE = "refine/"  # The image's curves, for refine=anneal.


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with `prefix`, without it."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + key: array for key, array in arrays.items()}
