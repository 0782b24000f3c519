"""The keys of conf/method/objects.yaml."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, PositiveInt

from recon.config import NonNegative, Positive, Settings


def _as_tensor(given: Any) -> Any:
    matrix = np.diag(given) if np.ndim(given) == 1 else np.array(given)
    if not (np.allclose(matrix, matrix.T) and np.trace(matrix) > 0 and np.linalg.eigvalsh(matrix)[0] > -1e-3):
        raise ValueError("it should be symmetric, not all 0, and have no negative eigenvalue")
    return given


Kind = Literal["grains", "fibres", "foam", "cells", "sheets"]
Row = tuple[float, float, float]
Tensor = Annotated[Row | tuple[Row, Row, Row], AfterValidator(_as_tensor)]
Amount = Annotated[float, Field(ge=0, le=5)]


class ObjectSettings(Settings):
    kind: Kind | None
    radius: Positive | tuple[Positive, Positive, Positive] | None
    spread: Annotated[float, Field(ge=0, le=0.8)] | None
    packed: bool | None
    density: Annotated[float, Field(gt=0, le=1.5)] | None
    aspect: Annotated[float, Field(ge=0.04)] | None
    orientation: Tensor | None
    waviness: Annotated[float, Field(ge=0, le=1)] | None
    closed: bool | None
    regularity: Annotated[float, Field(ge=0, le=1)] | None
    flatness: Amount | None
    nodes: Amount | None
    rounding: Amount | None
    extent: Positive | None
    depth: Positive | None
    forking: Amount | None
    roughness: Amount | tuple[Amount, Amount, Amount] | None
    texture: tuple[Amount, NonNegative, Positive] | None
    binder: Annotated[float, Field(ge=0, lt=1)]
    search_steps: PositiveInt
    search_side: Annotated[int, Field(ge=4, le=128)]

    @property
    def given(self) -> dict[str, Any]:
        """The numbers of the objects."""
        return self.model_dump(exclude={"binder", "search_steps", "search_side"}, exclude_none=True)
