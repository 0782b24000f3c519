"""The user's own YAML files, checked before Hydra reads them."""

from pathlib import Path

import yaml

from recon.errors import ReconError

SUFFIXES = (".yaml", ".yml")
MOST_BYTES, MOST_VALUES, MOST_LEVELS = 1 << 18, 10_000, 24


def is_config(word: str) -> bool:
    return word.lower().endswith(SUFFIXES) and Path(word).is_file()


def check_size(file: Path) -> None:
    """Hydra copies what each alias stands for, and recurses into each level."""
    remedy = "Check that it is a config of recon's."
    if file.stat().st_size > MOST_BYTES:
        raise ReconError(f"{file} is too large: a config may have {MOST_BYTES >> 10} KiB. {remedy}")
    anchored: dict[str | None, tuple[int, int]] = {}  # The values and the levels that each stands for.
    unfinished: list[
        tuple[str | None, int, list[int]]
    ] = []  # With the values before it, and its items' levels.
    values = 0
    for event in yaml.parse(file.read_bytes()):
        levels = 0
        if isinstance(event, yaml.AliasEvent):  # One within its own anchor would never end.
            count, levels = anchored.get(event.anchor, (MOST_VALUES + 1, 0))
            values += count
        elif isinstance(event, yaml.ScalarEvent):
            values, anchored[event.anchor] = values + 1, (1, 0)
        elif isinstance(event, yaml.CollectionStartEvent):
            anchored.pop(event.anchor, None)
            unfinished.append((event.anchor, values, [0]))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, depths = unfinished.pop()
            levels = 1 + max(depths)
            anchored[anchor] = values - before, levels
        if unfinished:
            unfinished[-1][2].append(levels)
        if len(unfinished) + levels > MOST_LEVELS:
            raise ReconError(f"{file} is nested too deeply: a config may have {MOST_LEVELS} levels. {remedy}")
        if values > MOST_VALUES:
            raise ReconError(
                f"{file} is too large: a config may have {MOST_VALUES:,} values, with those that its aliases "
                f"stand for. {remedy}"
            )
