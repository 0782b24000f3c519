"""The keys of conf/method/lssr.yaml."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from recon.config import Positive, Settings


class LssrSettings(Settings):
    cube: Annotated[int, Field(ge=2, le=10)]
    overlap: NonNegativeInt | None
    atoms: PositiveInt
    sparsity: PositiveInt
    rounds: NonNegativeInt
    pairs: PositiveInt
    energy: Annotated[float, Field(gt=0, le=1)]
    components: PositiveInt
    residual: bool
    steps: NonNegativeInt
    learning_rate: Positive
    macropore_shortfall: Annotated[float, Field(ge=0, lt=1)]

    @model_validator(mode="before")
    @classmethod
    def _with_sparsity(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Without the linear filter, the atoms must describe the whole cube, which takes more."""
        return keys | {"sparsity": 3 if keys.get("residual") else 8} if keys.get("sparsity") is None else keys
