"""One run of one command: its inputs, its output folder and its record."""

import csv
import glob
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from recon import cluster, config, key_effects
from recon.cli.arguments import as_literal
from recon.cli.manual import COMMANDS
from recon.errors import ReconError, warn
from recon.output import OutputFolder, Request
from recon.output.record import CONFIG
from recon.output.request import digest_of, fingerprint
from recon.progress import Stopwatch, log
from recon.resources import cores, launched_rank, out_of_memory_message, resolve_device, versions
from recon.storage import write_csv, write_text

LOG = "log.csv"
BUILT_IN = ("example:", "formula:")


class AlreadyComplete(Exception):
    """Ends a job that was to resume a finished run."""


class Job:
    def __init__(self, command: str, keys: dict[str, Any], out: Path, line: str, group: str | None) -> None:
        self.command, self.keys, self.out, self.line, self.group = command, keys, out, line, group
        self.options = config.compose(config.without_method(keys))
        self.paths = list(self.options.image or ())
        self.seconds = Stopwatch()
        self.facts: dict[str, Any] = {}  # For run.json.
        self.tracker: Any = None
        self._opened, self._is_open = ExitStack(), False

    def check(self) -> None:
        """The mistakes that can be found without importing or reading anything."""
        usage = COMMANDS[self.command].paths
        least = sum(not word.startswith("[") for word in usage.split())
        if len(self.paths) < least or (len(self.paths) > len(usage.split()) and "..." not in usage):
            raise ReconError(
                f"recon {self.command} takes {usage or 'no path'}, and got {len(self.paths)} path(s). "
                f"Try: recon {self.command} {COMMANDS[self.command].examples[0]}"
            )
        for path in filter(None, (*self.paths, self.options.known, self.options.truth)):
            spelled = os.path.expanduser(path)
            if not (path.startswith(BUILT_IN) or os.path.exists(spelled) or glob.glob(spelled)):
                raise ReconError(f"There is no file {path}. Check the path, or try example:sandstone.")
        self.device = resolve_device(self.options.device)
        may_add = self.options.overwrite or self.options.resume or self.command == "sample"
        if not (may_add or launched_rank()):
            OutputFolder(self.out).require_no_result()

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

        self._find_inputs()
        with self._opened:
            try:
                with (
                    self.seconds.stage("total"),
                    tracking(self.options, self.out, self.group) as self.tracker,
                    self._cluster(),
                ):
                    score = command(self)
            except AlreadyComplete:
                log.info("%s is complete already.", self.out)
                return float(self.folder.record.facts["score"])
            except BaseException as error:
                with suppress(ReconError):
                    self._note_failure("failed" if isinstance(error, Exception) else "interrupted")
                if message := out_of_memory_message(error):
                    raise ReconError(message) from error
                raise
            score = self.seconds["total"] if score is None else score
            self.commit(score=score)
        return score

    def _cluster(self) -> AbstractContextManager[None]:
        is_used = "cluster" in key_effects.USED[self.command] and not launched_rank()
        return cluster.connected(self.options.cluster if is_used else None, self.options.device)

    def _find_inputs(self) -> None:
        from recon.image.sources import files_behind

        own = self.options
        named = {
            "known": own.known,
            "truth": own.truth,
            "profile": own.profile,
            "read.outside": own.read.outside,
        }
        sources = {"image": self.paths} | {
            key: [name] for key, name in named.items() if isinstance(name, str)
        }
        # A name with no file behind it, such as a built-in image, stands for itself.
        self._inputs = {key: [files_behind(name) or name for name in names] for key, names in sources.items()}
        files = [
            file for each in self._inputs.values() for own in each if isinstance(own, list) for file in own
        ]
        self.folder = OutputFolder(self.out, files)

    def _request(self, work: Sequence[Any], part: range | None) -> Request:
        inputs = {
            key: fingerprint(own if isinstance(own, str) else digest_of(own) for own in each)
            for key, each in self._inputs.items()
        }
        request = Request.of(self.command, self.options, inputs=inputs, part=part)
        return replace(request, fingerprint=fingerprint(work)) if work else request

    def begin(self, names: Sequence[str], work: Sequence[Any] = (), part: range | None = None) -> None:
        """Take the folder, before the long work. `names` are the files that are to come.

        `work` is all that the job's fit depends on, or its model. `part` is as in `Request`.
        """
        if launched_rank():
            return
        own, request = self.options, self._request(work, part)
        self._opened.enter_context(
            self.folder.opened(request, [*names, CONFIG, LOG], own.overwrite, own.resume)
        )
        self._is_open, facts = True, self.folder.record.facts
        is_complete = facts.get("status") == "complete" and facts.get("score") is not None
        if is_complete and self.folder.work == self.out and all(map(self.folder.has, names)):
            raise AlreadyComplete

    def recall_log(self) -> None:
        """Give the tracker the series of the run that is resumed, for the work that is not done again."""
        if LOG in (record := self.folder.record).files and record.owns(LOG):
            with (self.folder.work / LOG).open(newline="", encoding="utf-8") as file:
                history = self.tracker.history
                for name, step, value in [row for row in [*csv.reader(file)][1:] if row[0] not in history]:
                    history[name].append((int(step), float(value or "nan")))

    def commit(self, **facts: Any) -> None:
        if self._is_open:
            self._write_config_and_log()
            self.folder.commit(**self._facts(), **facts)

    def _note_failure(self, status: str) -> None:
        """The files of a run that failed are kept, so that it can be resumed."""
        if self._is_open and self.folder.record.files:
            with suppress(ReconError):  # A full disk may still have room for the record.
                self._write_config_and_log()
            with self.folder.updating() as record:
                record.facts |= self._facts() | {"status": status}

    def _write_config_and_log(self) -> None:
        keys: dict[str, Any] = self.options.model_dump(mode="json")
        keys |= {"out": None, "overwrite": False, "resume": False, "cluster": None}
        keys["logger"] = {key: value for key, value in keys["logger"].items() if value}
        with self.folder.exclusive(), self.folder.writing() as stage:
            write_text(stage / CONFIG, OmegaConf.to_yaml(_literals(keys)))
            self.recall_log()
            if rows := [(name, *point) for name, points in self.tracker.history.items() for point in points]:
                write_csv(stage / LOG, ["name", "step", "value"], rows)

    def _facts(self) -> dict[str, Any]:
        devices = {stage: "+".join(sorted(used)) for stage, used in self.seconds.devices.items()}
        return {
            "command": self.line,
            "versions": versions(),
            "device": self.device if any("cuda" in used for used in devices.values()) else "cpu",
            "devices": devices,
            "cores": cores(),
            "seed": self.options.seed,
            "seconds": self.folder.record.facts.get("seconds", {}) | self.seconds,
            **self.facts,
        }


def _literals(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _literals(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literals(item) for item in value]
    return as_literal(value) if isinstance(value, str) else value
