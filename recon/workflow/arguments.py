"""What the verbs' arguments share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

from recon.image.microstructure import ImageLike

if TYPE_CHECKING:
    from lightning.pytorch import Callback

Images: TypeAlias = ImageLike | Sequence[ImageLike]
Group: TypeAlias = str | Mapping[str, object]  # The name of a preset, or keys of that block.
Method: TypeAlias = Group | type
Callbacks: TypeAlias = "str | Sequence[str | Callback] | Mapping[str, Mapping[str, object]]"
Axis: TypeAlias = Literal["z", "y", "x"]


def given(**keys: object) -> dict[str, object]:
    return {key: value for key, value in keys.items() if value is not None}
