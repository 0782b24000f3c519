"""The keys of conf/method/patterns.yaml."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveInt

from recon.config import NonNegative, Settings
from recon.methods.objects.settings import Kind


class PatternSettings(Settings):
    kind: Kind | None
    sweeps: NonNegativeInt | None
    widest_spacing: PositiveInt
    anchoring: Annotated[NonNegative, Field(le=100)]
    search_steps: PositiveInt
    search_side: Annotated[int, Field(ge=4, le=128)]
