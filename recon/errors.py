"""What a user can get wrong, and how they are told."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class ReconError(ValueError):
    """A request that cannot be met. The message names the cause and the remedy.

    Examples
    --------
    >>> import recon
    >>> recon.read("example:section", crop=0)
    Traceback (most recent call last):
    recon.errors.ReconError: read.crop=0 is not valid. It should be greater than 0.
    """


class ConvergenceError(ReconError):
    """A solver or a training run failed, so there is no number to give."""


class ReconWarning(UserWarning):
    """The work goes on, but its result deserves a second look.

    Examples
    --------
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ReconWarning)  # In here, every doubt stops the program.
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, ReconWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings, so that a worker can send them to the user."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def unknown(kind: str, given: object, choices: Iterable[object]) -> ReconError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(given), names, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    listing = f" The choices are {', '.join(names)}." if len(names) <= 20 or not hint else ""
    return ReconError(f"Unknown {kind} '{given}'.{hint}{listing}")


def by(shape: Iterable[object]) -> str:
    """A shape as messages spell it: 64×128×96."""
    return "×".join(str(side) for side in shape)
