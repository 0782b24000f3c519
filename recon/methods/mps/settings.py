"""The keys of conf/method/mps.yaml."""

from typing import Annotated

from pydantic import Field, PositiveInt

from recon.config import Settings


class MultiPointSettings(Settings):
    neighbours: Annotated[int, Field(ge=1, le=60)]
    replicas: PositiveInt
    classes: Annotated[int, Field(ge=2, le=250)]
    events: PositiveInt
