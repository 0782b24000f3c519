"""The entry point. Nothing heavy is imported before it is known to be needed."""

import signal
import sys
from collections.abc import Sequence
from typing import Any

import recon
from recon.cli import manual
from recon.cli.streams import forgiving_streams
from recon.errors import ReconError, unknown

MISTAKE, INTERRUPTED = 2, 130


@forgiving_streams()
def main(argv: Sequence[str] | None = None) -> int:
    command, *words = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command == "--version":
        print(recon.__version__)
        return 0
    if command in ("-h", "--help", "help"):
        print(manual.page(words[0]) if words and words[0] in manual.COMMANDS else manual.overview())
        return 0
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        if command not in manual.COMMANDS:
            raise unknown("command", command, manual.COMMANDS)
        if "-h" in words or "--help" in words:
            print(manual.page(command))
            return 0
        from recon.cli.launch import launch

        return launch(command, words)
    except ReconError as error:
        print(f"recon: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt:
        print("recon: Interrupted. What was finished is kept, and resume=true continues.", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt
