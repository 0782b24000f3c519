"""One run of one command: its inputs, its output folder and its record."""

import glob
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from recon import cluster, config, key_effects
from recon.cli.arguments import as_literal
from recon.cli.folder import MANIFEST, Folder
from recon.cli.manual import COMMANDS
from recon.errors import ReconError, warn
from recon.progress import Stopwatch
from recon.resources import cores, launched_rank, out_of_memory_message, resolve_device, versions
from recon.storage import write_csv, write_json, write_text

FORMAT = 1
CONFIG, LOG, CHECKPOINTS = "config.yaml", "log.csv", "checkpoints"
BUILT_IN = ("example:", "formula:")


class Job:
    def __init__(self, command: str, keys: dict[str, Any], out: Path, line: str, group: str | None) -> None:
        self.command, self.keys, self.out, self.line, self.group = command, keys, out, line, group
        self.options = config.compose(config.without_method(keys))
        self.paths = list(self.options.image or ())
        extras = (getattr(self.options, key, None) for key in ("known", "truth"))
        self.inputs = [*self.paths, *filter(None, extras)]
        self.folder = Folder(out, self.inputs)
        self.seconds = Stopwatch()
        self.facts: dict[str, Any] = {}  # For run.json.
        self.tracker: Any = None
        self._has_written = False

    def check(self) -> None:
        """The mistakes that can be found without importing or reading anything."""
        usage = COMMANDS[self.command].paths
        least = sum(not word.startswith("[") for word in usage.split())
        if len(self.paths) < least or (len(self.paths) > len(usage.split()) and "..." not in usage):
            raise ReconError(
                f"recon {self.command} takes {usage or 'no path'}, and got {len(self.paths)} path(s). "
                f"Try: recon {self.command} {COMMANDS[self.command].examples[0]}"
            )
        for path in self.inputs:
            spelled = os.path.expanduser(path)
            if not (path.startswith(BUILT_IN) or os.path.exists(spelled) or glob.glob(spelled)):
                raise ReconError(f"There is no file {path}. Check the path, or try example:sandstone.")
        self.device = resolve_device(self.options.device)
        if not launched_rank():
            self.folder.check(self.options.overwrite or self.options.resume)
            self.expect([MANIFEST, CONFIG, LOG])

    def warn_of_unused_keys(self) -> None:
        key_effects.warn_of_unused(self.command, self.options)
        method = self.keys.get("method") or {}
        if (
            method
            and "method" not in key_effects.USED[self.command]
            and method != config.defaults()["method"]
        ):
            warn(f"method has no effect on `{self.command}`.")

    def run(self, command: Callable[["Job"], float | None]) -> float:
        from recon.training.loggers import tracking

        status = "interrupted"
        try:
            with (
                self.seconds.stage("total"),
                tracking(self.options, self.out, self.group) as self.tracker,
                self._cluster(),
            ):
                score = command(self)
            status = "complete"
        except Exception as error:
            status = "failed"
            if message := out_of_memory_message(error):
                raise ReconError(message) from error
            raise
        finally:
            if self._has_written:
                with suppress(*() if status == "complete" else (ReconError,)):
                    self._write_log()
                    self._write_record(status)
        return self.seconds["total"] if score is None else score

    def _cluster(self) -> AbstractContextManager[None]:
        is_used = "cluster" in key_effects.USED[self.command] and not launched_rank()
        return cluster.connected(self.options.cluster if is_used else None, self.options.device)

    def expect(self, names: Sequence[str]) -> None:
        """Say early which files are to come, so that a clash is found before the long work."""
        resumed = self.folder.files if self.options.resume else ()
        self.folder.check_names([name for name in names if name not in resumed and name != CONFIG])
        if CONFIG in names and CONFIG not in self.folder.files:
            self.folder.check_names([CONFIG])

    def identify(self, *facts: Any) -> str:
        """Name the work, so that `resume` continues only the same work. Gives a checkpoint folder."""
        self.facts["fingerprint"] = name = _fingerprint(facts)
        started, earlier = self._started(), self._earlier_work() or [name]
        if self.options.resume and name not in earlier:
            raise ReconError(
                f"{self.out} holds a run with other inputs or settings, so it cannot be resumed. "
                "Repeat the first command with resume=true, or start again with overwrite=true."
            )
        if started and not (self.options.resume or self.options.overwrite or launched_rank()):
            raise ReconError(f"{self.out} holds an interrupted fit. Add resume=true, or overwrite=true.")
        if not (self.options.resume or launched_rank()):
            self.drop_checkpoints()
        return str(self.out / CHECKPOINTS / name)

    def resumes(self, *facts: Any) -> bool:
        """Whether this job continues the work that `facts` identify."""
        return (
            self.options.resume and bool(earlier := self._earlier_work()) and _fingerprint(facts) in earlier
        )

    def _started(self) -> list[str]:
        return [folder.name for folder in self.out.glob(f"{CHECKPOINTS}/{'[0-9a-f]' * 16}")]

    def _earlier_work(self) -> list[str]:
        return self._started() or list(filter(None, [self.folder.earlier.get("fingerprint")]))

    def require_same(self, fact: str) -> None:
        if self.options.resume and self.folder.earlier.get(fact, self.facts[fact]) != self.facts[fact]:
            raise ReconError(
                f"{self.out} holds a run with other {fact} settings ({self.folder.earlier[fact]}). "
                "Resume with those, or start again with overwrite=true."
            )

    def drop_checkpoints(self) -> None:
        for folder in self.out.glob(f"{CHECKPOINTS}/{'[0-9a-f]' * 16}"):
            shutil.rmtree(folder)
        with suppress(OSError):
            (self.out / CHECKPOINTS).rmdir()

    def has(self, name: str) -> bool:
        """Whether the run that is being resumed has finished this file."""
        return self._continues() and name in self.folder.files and (self.out / name).exists()

    def claim(self, names: Iterable[str]) -> None:
        """Call just before writing. An earlier result goes only now that there is a new one."""
        if not self._has_written:
            self.folder.remove_partials()
            if not self._continues():
                self.folder.clear()
        self.folder.files = list(dict.fromkeys([MANIFEST, CONFIG, LOG, *self.folder.files, *names]))
        self._write_record("running")
        if not self._has_written:
            self._has_written = True
            keys: dict[str, Any] = self.options.model_dump(mode="json")
            keys |= {"out": None, "overwrite": False, "resume": False, "cluster": None}
            keys["logger"] = {key: value for key, value in keys["logger"].items() if value}
            write_text(self.out / CONFIG, OmegaConf.to_yaml(_literals(keys)))

    def _continues(self) -> bool:
        mark = self.facts.get("fingerprint")
        return self.options.resume and self.folder.earlier.get("fingerprint", "") == mark

    def _write_log(self) -> None:
        rows = [(name, *point) for name, points in self.tracker.history.items() for point in points]
        if rows:
            write_csv(self.out / LOG, ["name", "step", "value"], rows)
        elif not self._continues():
            self.folder.files.remove(LOG)

    def _write_record(self, status: str) -> None:
        devices = {stage: "+".join(sorted(used)) for stage, used in self.seconds.devices.items()}
        record = {
            "format": FORMAT,
            "command": self.line,
            "status": status,
            "versions": versions(),
            "device": self.device if any("cuda" in used for used in devices.values()) else "cpu",
            "devices": devices,
            "cores": cores(),
            "seed": self.options.seed,
            "seconds": self.seconds,
            **self.facts,
            "files": self.folder.files,
        }
        write_json(self.out / MANIFEST, record)


def _fingerprint(facts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for fact in facts:
        digest.update(fact.tobytes() if hasattr(fact, "tobytes") else json.dumps(fact, default=str).encode())
    return digest.hexdigest()[:16]


def _literals(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _literals(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literals(item) for item in value]
    return as_literal(value) if isinstance(value, str) else value
