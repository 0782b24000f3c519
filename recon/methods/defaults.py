"""The method that learns an input when none is named."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from recon import config
from recon.errors import by
from recon.image import Microstructure

# By the number of dimensions. With fewer voxels, or a shorter side, `flow` is no better than `pyramid`.
LEAST_VOXELS, LEAST_SIDE = {2: 200**2, 3: 64**3}, 32


class Default(NamedTuple):
    method: str
    reason: str = ""  # Why it is not `flow`, where a user may expect that.


def default_for(
    images: Sequence[Microstructure],
    is_from_slices: bool,
    keys: Mapping[str, Any],
    has_conditions: bool = False,
) -> Default | None:
    """None if the method's `keys` name one. Curves have no `images`."""
    given = config.given_for_method(keys)
    if given.get("name"):
        return None
    if not images:
        return Default("anneal")
    if is_from_slices:
        return Default("patterns")
    of_flow, of_pyramid = (given.keys() & config.preset("method", name) for name in ("flow", "pyramid"))
    if of_flow - of_pyramid or any(config.is_of_a_part(f"method.{key}") for key in given):
        return Default("flow")
    if own := of_pyramid - of_flow:
        return Default("pyramid", f"method.{min(own)} is a key of pyramid")
    if has_conditions:
        return Default("flow")
    smallest = min((image.shape for image in images), key=min)
    if min(smallest) < LEAST_SIDE or sum(image.size for image in images) < LEAST_VOXELS[len(smallest)]:
        return Default("pyramid", f"flow does no better on an image as small as {by(smallest)}")
    return Default("flow")
