"""Sorting the words of a command line into paths, Hydra's flags and overrides."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recon import config, plugins
from recon.cli import config_files
from recon.errors import ReconError, unknown

SWITCHES = ("-m", "--multirun", "--resolve", "--hydra-help", "--info")
FLAGS = {
    "--cfg": "--cfg", "-c": "--cfg", "--package": "--package", "-p": "--package",
    "--config-dir": "--config-dir", "-cd": "--config-dir",
    "--config-path": "--config-path", "-cp": "--config-path",
    "--config-name": "--config-name", "-cn": "--config-name",
}  # fmt: skip
# Their keys need not be in the config yet.
OPEN_BLOCKS = ("method.", "logger.", "trainer.", "callbacks.", "condition.")
TEXT_KEYS = (
    "out",
    "cluster",
    "known",
    "profile",
    "truth",
    "image",
    "labels",
    "read.segmenter",
    "read.variable",
    "read.dtype",
    "read.outside",
    "read.colour",
    "electrode.bpx",
)


@dataclass
class Arguments:
    paths: list[str] = field(default_factory=list)
    texts: dict[str, str] = field(default_factory=dict)  # Values that Hydra must not interpret.
    overrides: list[str] = field(default_factory=list)
    switches: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, words: Sequence[str]) -> "Arguments":
        self, rest = cls(), iter(words)
        sweeps = "-m" in words or "--multirun" in words
        for word in rest:
            key, equals, value = word.partition("=")
            if word in SWITCHES:
                self.switches.append(word)
            elif key in FLAGS:
                given = value if equals else next(rest, "")
                is_folder = FLAGS[key] in ("--config-dir", "--config-path")
                self.flags[FLAGS[key]] = os.path.abspath(given) if is_folder else given
            elif word.startswith("-") and not os.path.exists(word):
                raise ReconError(f"Unknown option {word}. Settings are key=value: see recon --help.")
            elif config_files.is_config(word):
                file = Path(word).absolute()
                self.flags |= {"--config-path": str(file.parent), "--config-name": file.name}
            elif os.path.exists(word) or not equals or re.search(r"[^\w.@/+~-]", key):
                self.paths.append(word)
            elif (key in TEXT_KEYS or key.startswith("condition.")) and _is_text(key, value, sweeps):
                self.texts[key] = re.sub(r"""^(['"])(.*)\1$""", r"\2", value)
            else:
                self.overrides.append(word)
        return self

    @property
    def keys(self) -> list[str]:
        return [override.partition("=")[0].lstrip("+~") for override in self.overrides]

    @property
    def is_sweep(self) -> bool:
        return "-m" in self.switches or "--multirun" in self.switches

    @property
    def config_file(self) -> Path | None:
        folder, name = self.flags.get("--config-path"), self.flags.get("--config-name", "config")
        spellings = (Path(folder, name + suffix) for suffix in ("", ".yaml")) if folder else ()
        return next(filter(Path.is_file, spellings), None)

    def says(self, key: str) -> bool:
        return any(override.lstrip("+").lower() == f"{key}=true" for override in self.overrides)

    def check(self, command: str) -> None:
        """Refuse a mistyped key or preset at once, with a better hint than Hydra's."""
        for key, override in zip(self.keys, self.overrides, strict=True):
            for name in override.partition("=")[2].split(",") if key == "method" else ():
                plugins.adopt(name.strip("'\""))
        groups = (*config.GROUPS, "callbacks", "experiment")
        valid = {*dict(config.flatten(config.defaults())), *groups}
        for group in config.GROUPS:
            valid |= {f"{group}.{key}" for keys in presets(group).values() for key in keys}
        has_config_files = "--config-dir" in self.flags or "--config-path" in self.flags
        # Those may name methods that are not imported yet. The job checks their keys.
        open_blocks = ("hydra", "condition.", *["method."] * (has_config_files or command == "benchmark"))
        for key, override in zip(self.keys, self.overrides, strict=True):
            for name in (
                override.partition("=")[2].split(",") if key in groups and not has_config_files else ()
            ):
                if re.fullmatch(r"[\w/-]*", name) and name != "null":
                    if name not in config.choices(key):
                        raise unknown(key, name, config.choices(key))
                    if key == "method":
                        config.preset(key, name)  # Says why, if it is a plug-in that cannot be loaded.
            is_open = key.startswith(open_blocks) or config.is_for_lightning(key) or config.is_of_a_part(key)
            if not (key in valid or is_open):
                raise config.unknown_key(key, sorted(valid))

    def for_hydra(self) -> list[str]:
        """The words for Hydra. Some keys are added by force: the image may choose the method, for one."""
        overrides = [
            f"++{word.lstrip('+')}"
            if key.startswith(OPEN_BLOCKS) and word[0] != "~"
            else word.replace("×", "x")
            for key, word in zip(self.keys, self.overrides, strict=True)
        ]
        flags = [f"{flag}={value}" for flag, value in self.flags.items()]
        return [*flags, *overrides]


def presets(group: str) -> dict[str, dict[str, Any]]:
    """All that can be loaded. A broken plug-in stops only those who ask for it."""
    found = {}
    for name in config.choices(group):
        with suppress(ReconError):
            found[name] = config.preset(group, name)
    return found


def _is_text(key: str, value: str, sweeps: bool) -> bool:
    is_list = value.startswith(("[", "{")) or (sweeps and "," in value)
    return value != "null" and (key == "out" or os.path.exists(value) or not is_list)
