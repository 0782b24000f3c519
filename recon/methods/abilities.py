"""What a method can and cannot do."""

from collections.abc import Iterable
from enum import Enum

from recon.errors import ReconError


class Ability(Enum):
    """Each value completes the sentence "this method can …"."""

    MANY_PHASES = "learn more than two phases"
    SEVERAL_IMAGES = "learn from several images"
    GREY = "learn grey images"
    CURVES = "build a material from curves alone"
    LIFT = "make 3D samples from 2D images"
    PERIODIC = "make periodic samples"
    KNOWN = "honour known voxels"
    EXACT_FRACTION = "keep the fraction exact"
    ANY_FRACTION = "make samples of another fraction"


def require(method: str, needs: Iterable[Ability]) -> None:
    """Refuse a job that `method` cannot do, and name the methods that can."""
    from recon.methods.registry import able_to, model_class

    for ability in needs:
        if ability not in model_class(method).abilities:
            others = " or ".join(f"method={name}" for name in able_to(ability))
            remedy = f"Use {others}." if others else "No method can."
            raise ReconError(f"method={method} cannot {ability.value}. {remedy}")
