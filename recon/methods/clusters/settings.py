"""The keys of conf/method/clusters.yaml."""

from typing import Literal

from pydantic import PositiveInt

from recon.config import NonNegative, Positive, Settings, Share


class ClusterSettings(Settings):
    attempts: PositiveInt
    start: Literal["ellipsoid", "square"]
    regrow_copies: bool
    libraries: PositiveInt
    starts: PositiveInt
    strip_weight: NonNegative
    temperature: NonNegative
    cooling: Share
    tolerance: NonNegative
    loops: PositiveInt
    max_seconds: Positive
