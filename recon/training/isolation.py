"""Using Lightning inside a library, which must leave the global state of its caller alone."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Keep Lightning's notices, environment variables, torch's modes and signal handlers from the caller."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, environment = [logger.level for logger in loggers], dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    # `trainer.deterministic` and `trainer.benchmark` set these for the whole process.
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only, benchmark = (
        torch.is_deterministic_algorithms_warn_only_enabled(),
        torch.backends.cudnn.benchmark,
    )
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:  # How Lightning passes on both Ctrl-C and SIGTERM.
        raise KeyboardInterrupt from stop
    finally:
        if torch.are_deterministic_algorithms_enabled() != deterministic:  # Setting it imports much.
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        torch.backends.cudnn.benchmark = benchmark
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
