"""A block of config keys, and the types of value that many blocks share."""

import re
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PositiveInt


class Settings(BaseModel):
    """A block of config keys, as a frozen pydantic model that refuses unknown keys.

    A method lists its own keys, with their types, in a subclass.

    Examples
    --------
    >>> class BlockSettings(Settings):
    ...     block: PositiveInt = 4
    >>> BlockSettings().block
    4
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Settings)


def listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _sides(value: Any) -> Any:
    return re.split(r"[x×X,]", value.strip("[]() ")) if isinstance(value, str) else listed(value)


Listed = BeforeValidator(listed)
Sides = Annotated[tuple[PositiveInt, ...], BeforeValidator(_sides)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Axis = Literal["z", "y", "x"]
Axes = Annotated[tuple[Axis, ...], Listed, Field(min_length=1)]
Names = Annotated[tuple[str, ...], Listed]
