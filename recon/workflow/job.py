"""One call of one verb: its inputs and keys, its logger and cluster, and its output folder if it has one."""

import glob
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

from recon import cluster, config, idle_keys, plugins
from recon.config import Options
from recon.config.options import OF_VERB, JobOptions
from recon.errors import ReconError
from recon.output import OutputFolder
from recon.output.record import CONFIG
from recon.progress import Stopwatch, log
from recon.resources import cores, launched_rank, out_of_memory_message, resolve_device, versions
from recon.workflow import records

if TYPE_CHECKING:
    from recon.reporting.page import Section
    from recon.reporting.saving import Saveable
    from recon.training.tracking import Tracker

O = TypeVar("O", bound=JobOptions)  # noqa: E741
R = TypeVar("R")
BUILT_IN = ("example:", "formula:")
IMAGE_KEYS = (
    "known",
    "truth",
    "profile",
    "labels",
)  # In Python they may be arrays, which no config can hold.


class Command(NamedTuple):
    """What the command line adds to a job."""

    line: str
    out: Path
    sweep: str | None = None
    fits: Path | None = None  # Where the jobs of that sweep share their models.
    shows_result: bool = True


class NothingLeft(Exception):
    """Ends a command that was to resume a finished run, or a rank whose part was the training."""


class Job(Generic[O]):
    """`sources` are paths or, from Python, any kind of image or model. The `keys` are checked at once."""

    tracker: "Tracker"

    def __init__(
        self, verb: str, sources: Sequence[Any], keys: Mapping[str, Any], command: Command | None = None
    ) -> None:
        self.verb, self.sources, self.command = verb, list(sources), command
        keys, self.arrays, self.callbacks = _without_objects(keys)
        if "image" in keys and not command:
            raise ReconError(f"recon.{verb} takes its input as its first argument, and not as image=.")
        keys["image"] = list(sources) if sources and all(map(_is_path, sources)) else None
        general = config.without_method(keys)
        self.method_keys = {key: value for key, value in keys.items() if key not in general}
        self.options = cast(O, config.compose(general))
        self.device = resolve_device(self.options.device)
        out = command.out if command else self.options.out and Path(self.options.out).expanduser()
        self.out = out or None
        self.line = command.line if command else records.call_of(verb, self.sources, keys)
        self.seconds = Stopwatch()
        self.facts: dict[str, Any] = {}  # For run.json.
        self.score: float | None = None  # For a sweep to minimise. By default the job's time.
        self._opened, self._is_open = ExitStack(), False
        self._check()

    @property
    def _all(self) -> Options:
        return cast(Options, self.options)

    @property
    def writes(self) -> bool:
        return self.out is not None and not launched_rank()

    @property
    def sets_method(self) -> bool:
        """A stored config of any verb has the default method of its day."""
        unset = [{}, *(config.preset("method", name) for name in ("flow", "pyramid"))]
        return any(value not in unset for value in self.method_keys.values())

    def _check(self) -> None:
        """The mistakes that can be found without importing or reading anything."""
        options, learns = self._all, "method" in OF_VERB[self.verb].model_fields
        if not learns and (strangers := [k for k in self.method_keys if not config.is_among(k, ["method"])]):
            raise config.unknown_key(min(strangers), dict(config.flatten(config.defaults())))
        foreign = idle_keys.foreign_keys(
            self.verb, options.model_copy(update=dict.fromkeys(self.arrays, "array"))
        )
        foreign += ["method"] * (self.sets_method and not learns and self.verb != "sample")
        foreign += ["callbacks"] * (bool(self.callbacks) > learns)
        self.refuse(foreign, f"on `{self.verb}`")
        self.require_out("overwrite", "resume")
        idle_keys.warn_of_idle_keys(self.verb, options, self.arrays)
        given: list[Any] = [*self.sources, options.known, options.truth, options.labels]
        for path in (os.fspath(source) for source in given if _is_path(source)):
            spelled = os.path.expanduser(path)
            if not (path.startswith(BUILT_IN) or os.path.exists(spelled) or glob.glob(spelled)):
                raise ReconError(f"There is no file {path}. Check the path, or try example:sandstone.")
        if self.out and self.writes and not (options.overwrite or options.resume or self.verb == "sample"):
            OutputFolder(self.out).require_no_result()

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        """Keys that would have no effect. A command only warns, since one config may serve several verbs."""
        if self.command:
            idle_keys.no_effect(keys, reason)
        elif keys:
            raise ReconError(f"{', '.join(keys)} would have no effect {reason}. Leave that out.")

    def changed(self, *names: str) -> list[str]:
        """The keys among `names` that were set."""
        return [
            key
            for key in (*idle_keys.changed_keys(self.options), *self.arrays)
            if config.is_among(key, names)
        ]

    def require_out(self, *names: str) -> None:
        """These keys are about what is written."""
        if self.out is None and (keys := self.changed(*names)):
            raise ReconError(
                f'{", ".join(keys)} is for files that are written. Say where, with out="FOLDER".'
            )

    def run(self, work: Callable[["Job[O]"], R]) -> R:
        from recon.training.loggers import tracking

        options = self._all
        if self.out:
            self._inputs = records.Inputs(self.sources, options, self.arrays)
            # A model in memory may have come from this folder, so its samples are added to what is there.
            adds = self.verb == "sample" and not _is_path(self.sources[0])
            self.folder = OutputFolder(self.out, self._inputs.files(), keeps_earlier=adds)
            self._has_config = not (adds and (self.out / CONFIG).exists())
        has_cluster = "cluster" in OF_VERB[self.verb].model_fields and not launched_rank()
        with self._opened:
            try:
                with (
                    self.seconds.stage("total"),
                    tracking(options, self.out, self.command and self.command.sweep) as self.tracker,
                    cluster.connected(options.cluster if has_cluster else None, options.device),
                ):
                    result = work(self)
            except NothingLeft:
                raise
            except BaseException as error:
                with suppress(ReconError):
                    self._note_failure("failed" if isinstance(error, Exception) else "interrupted")
                if message := out_of_memory_message(error):
                    raise ReconError(message) from error
                raise
            self.score = self.seconds["total"] if self.score is None else self.score
            self.commit(score=self.score)
        return result

    def begin(self, names: Sequence[str], work: Sequence[Any] = (), part: range | None = None) -> None:
        """Take the folder, before the long work. `names` are the files that are to come.

        `work` is all that the job's fit depends on, or its model. `part` is as in `Request`.
        """
        if not self.writes:
            return
        options, request = self.options, self._inputs.request(self.verb, self.options, work, part)
        self._opened.enter_context(
            self.folder.opened(
                request, [*names, *records.FILES * self._has_config], options.overwrite, options.resume
            )
        )
        self._is_open, facts = True, self.folder.record.facts
        is_complete = facts.get("status") == "complete" and facts.get("score") is not None
        # Python goes on, since it has a result to give.
        if self.command and is_complete and self.folder.work == self.out and all(map(self.folder.has, names)):
            log.info("%s is complete already.", self.out)
            self.score = float(facts["score"])
            raise NothingLeft

    def save(self, result: "Saveable", extra: "Sequence[Section]" = ()) -> None:
        if self.writes:
            with self.seconds.stage("report"):
                result.save(self.folder, self.line, extra)

    def show(self, result: object, **files: str) -> None:
        """For the command line to print: `result`, and where each of the `files` is."""
        if self.out and (not self.command or self.command.shows_result):
            places = "".join(f"\n{title.capitalize()}: {self.out / name}" for title, name in files.items())
            log.info("%s", f"\n{result}{places}" if result else places[1:])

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
        if self._has_config:
            records.write(self.folder, self.options, self.tracker)

    def _facts(self) -> dict[str, Any]:
        devices = {stage: "+".join(sorted(used)) for stage, used in self.seconds.devices.items()}
        return {
            "command": self.line,
            "versions": versions(),
            "device": self.device if any("cuda" in used for used in devices.values()) else "cpu",
            "devices": devices,
            "cores": cores(),
            "seed": self._all.seed,
            "seconds": self.folder.record.facts.get("seconds", {}) | self.seconds,
            **self.facts,
        }


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _without_objects(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[Any]]:
    """The keys that a config can hold, those that are images in memory, and callbacks that are objects."""
    keys, callbacks = dict(given), []
    if isinstance(keys.get("method"), type):
        keys["method"] = plugins.adopt(keys["method"])
    arrays = {
        key: keys.pop(key)
        for key in IMAGE_KEYS
        if not isinstance(keys.get(key), str | os.PathLike | Mapping | None)
    }
    if not isinstance(listed := keys.get("callbacks"), str | Mapping | None):
        listed = listed if isinstance(listed, Sequence) else [listed]
        callbacks = [each for each in listed if not isinstance(each, str)]
        keys["callbacks"] = [each for each in listed if isinstance(each, str)]
    return keys, arrays, callbacks
