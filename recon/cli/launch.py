"""Each command as a Hydra application."""

import itertools
import json
import math
import os
import re
import shlex
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from recon import config, idle_keys, plugins
from recon.cli import config_files, console, manual, sweep
from recon.cli.arguments import Arguments, presets
from recon.cli.streams import forgiving_streams
from recon.errors import ReconError
from recon.output import OutputFolder
from recon.output.transaction import created, remove_empty
from recon.resources import cores, environment
from recon.storage import write_json, writing_to
from recon.stored import configs
from recon.workflow.job import Command, Job, NothingLeft
from recon.workflow.records import as_literal


@dataclass(frozen=True)
class Task:
    """What Hydra calls for each job, possibly in another process."""

    command: str
    arguments: Arguments
    line: str
    out: str
    records: Path  # Where the jobs of a sweep leave their notes, and share their fits.

    @forgiving_streams()  # A launcher's worker shares the pipe, and does not pass through `main`.
    def __call__(self, cfg: DictConfig) -> float:
        state = HydraConfig.get()
        keys = self.keys_in(cfg)
        out = Path(keys.get("out") or self.out).expanduser()
        if state.mode != RunMode.MULTIRUN:
            return self.run(keys, out)
        record: dict[str, Any] = {
            "job": state.job.num,
            "out": out,
            "flags": {key: bool(keys.get(key)) for key in ("overwrite", "resume")},
            "keys": dict(o.lstrip("+").partition("=")[::2] for o in state.overrides.task),
        }
        print(f"\nJob {state.job.num}: {' '.join(state.overrides.task)}".replace("++", ""), flush=True)
        try:
            if not any(record["flags"].values()):
                OutputFolder(out).require_no_result()
            record["score"] = self.run(keys, out / str(state.job.num), out.absolute().name)
        except Exception as error:  # One failed job must not lose the others.
            is_mistake = isinstance(error, ReconError)
            print(f"recon: {error}" if is_mistake else traceback.format_exc(), file=sys.stderr)
            record |= {"error": str(error) or type(error).__name__, "is_mistake": is_mistake}
        write_json(Path(state.runtime.output_dir, sweep.RECORD), record)
        return record.get("score", math.inf)

    def keys_in(self, cfg: DictConfig) -> dict[str, Any]:
        keys: Any = OmegaConf.to_container(cfg, resolve=True)
        keys.pop("experiment", None)
        if keys.keys() >= {"method", "trainer", "resume"} and "--config-path" in self.arguments.flags:
            keys = configs.completed(keys)
        for key, text in self.arguments.texts.items():
            block, _, leaf = key.rpartition(".")
            keys |= {block: (keys.get(block) or {}) | {leaf: text}} if block else {leaf: text}
        if self.arguments.paths:
            swept = keys.get("image") if "image" in (*self.arguments.keys, *self.arguments.texts) else None
            keys["image"] = self.arguments.paths + ([swept] if isinstance(swept, str) else swept or [])
        overrides = [o.lstrip("+").partition("=")[0] for o in HydraConfig.get().overrides.task]
        if "--config-path" not in self.arguments.flags:
            keys["method"] = _as_given(keys["method"], overrides)
        return dict(keys)

    def run(self, keys: dict[str, Any], out: Path, group: str | None = None, **arguments: Any) -> float:
        """`arguments` are for the verb's `work`."""
        paths = [paths] if isinstance(paths := keys.get("image") or [], str) else list(map(str, paths))
        manual.require_paths(self.command, len(paths))
        home = "recon.doctor.verb" if self.command == "doctor" else f"recon.workflow.{self.command}"
        with console.speaking():
            fits = self.records / sweep.FITS if group else None
            job = Job[Any](self.command, paths, keys, Command(self.line, out, group, fits))
            with suppress(NothingLeft):
                job.run(partial(import_module(home).work, **arguments))
        return job.score or 0.0


def _as_given(method: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Without the defaults that Hydra has filled in. The image or a model file may have others."""
    is_named = "method" in overrides or method["name"] != config.defaults()["method"]["name"]
    default = config.preset("method", plugins.adopt(method["name"]))
    return {
        key: value
        for key, value in method.items()
        if (is_named if key == "name" else value != default.get(key, ...) or f"method.{key}" in overrides)
    }


def launch(command: str, words: Sequence[str]) -> int:
    arguments = Arguments.parse(words)
    arguments.check(command)
    if command == "view":
        return _view(Task(command, arguments, "", "", Path()))
    with ExitStack() as stack:
        is_query = "--cfg" in arguments.flags or {"--info", "--hydra-help"} & {*arguments.switches}
        out = arguments.texts.get("out") or ("." if is_query else stack.enter_context(_unused_folder()))
        path, folder, line = Path(out).expanduser(), None, shlex.join(["recon", command, *words])
        if command == "benchmark" and not is_query:
            with sweep.records_folder(path) as records:
                return _benchmark(Task(command, arguments, line, out, records))
        if arguments.is_sweep and not is_query:
            flags = {key: arguments.says(key) for key in ("overwrite", "resume")}
            folder = stack.enter_context(sweep.opened(path, command, arguments, **flags))
        with sweep.records_folder(path) as records:
            task = Task(command, arguments, line, out, records)
            _run_hydra(task, task, arguments.switches)
            jobs = [json.loads(file.read_text("utf-8")) for file in records.glob(f"*/{sweep.RECORD}")]
        if not jobs:
            return 0
        if folder is None or Path(jobs[0]["out"]) != path:  # A preset has made it a sweep, or has said where.
            folder = stack.enter_context(
                sweep.opened(Path(jobs[0]["out"]), command, arguments, **jobs[0]["flags"])
            )
        return sweep.summarise(jobs, line, folder)


def _benchmark(task: Task) -> int:
    """Hydra first composes the keys, and then launches a job for each cell of the benchmark."""
    from recon.cli.cells import CellTask

    def launch_cells(cells: Sequence[Any]) -> Sequence[Any]:
        _run_hydra(task, each := CellTask(cells, task.records), each.sweep)
        return each.outcomes()

    keys = _composed(task)
    task.run(keys, Path(keys.get("out") or task.out).expanduser(), launch=launch_cells)
    return 0


def _view(task: Task) -> int:
    """It is no job, since it writes nothing."""
    from recon.napari.viewer import require_napari, view

    require_napari()
    if keys := _composed(task):
        options = config.compose(config.without_method(keys))
        with console.speaking():
            idle_keys.no_effect(idle_keys.foreign_keys("view", options), "on `view`")
            view(options.image or (), options.read)
    return 0


def _composed(task: Task) -> dict[str, Any]:
    """The task's keys. Empty if Hydra was only asked to print them."""
    keys: dict[str, Any] = {}
    _run_hydra(task, lambda cfg: keys.update(task.keys_in(cfg)), ["hydra.mode=RUN"])
    return keys


@contextmanager
def _unused_folder() -> Iterator[str]:
    """It is made at once, so that a command that starts in the same second takes the next."""
    stamp = Path(datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S"))
    with ExitStack() as stack:
        with writing_to(stamp):
            stack.enter_context(created(stamp.parent))
            for name in (f"{stamp}{f'-{k}' if k else ''}" for k in itertools.count()):
                with suppress(FileExistsError):
                    os.mkdir(name)
                    break
        stack.callback(remove_empty, [Path(name)])
        yield name


def _hydra_settings(arguments: Arguments, records: Path) -> list[str]:
    """Hydra writes nothing of its own beside the results."""
    settings = {
        "hydra.run.dir": ".",
        "hydra.output_subdir": "null",
        "hydra.job.chdir": "false",
        "hydra.sweep.dir": QuotedString(as_literal(str(records)), Quote.single).with_quotes(),
        "hydra/job_logging": "none",
        "hydra/hydra_logging": "none",
    }
    given = dict(override.lstrip("+").partition("=")[::2] for override in arguments.overrides)
    if given.get("hydra/launcher") == "joblib":
        # joblib shares the cores out through OMP_NUM_THREADS, which `recon.resources` follows.
        settings["hydra.launcher.n_jobs"] = str(cores())
    return [f"{key}={value}" for key, value in settings.items() if key not in given]


def _run_hydra(task: Task, call: Callable[[DictConfig], Any], last: Sequence[str]) -> None:
    """On the task's words, and then the `last`."""
    words = [*task.arguments.for_hydra(), *_hydra_settings(task.arguments, task.records), *last]
    mistakes: list[ReconError] = []

    def application(cfg: DictConfig) -> Any:
        try:
            return call(cfg)
        except ReconError as error:  # Raised again below, past Hydra's own announcement of it.
            mistakes.append(error)
            return math.inf

    for name, keys in presets("method").items():
        if name not in config.built_in("method"):
            ConfigStore.instance().store(name, keys, group="method")
    decorate = hydra.main(config_path="pkg://recon.conf", config_name="config", version_base="1.3")
    # Hydra reads sys.argv, and without the variable it would print its own errors and exit with 1.
    with environment(HYDRA_FULL_ERROR="1"):
        argv, sys.argv = sys.argv, ["recon", *words]
        try:
            _prepare_files(task.arguments)
            decorate(application)()
        except (HydraException, OmegaConfBaseException, YAMLError, UnicodeDecodeError) as error:
            cause = " ".join(re.split(r"\n\s*(?:See http|Config search|full_key)", str(error))[0].split())
            raise ReconError(f"{cause[:400]} (see recon {task.command} --help)") from error
        finally:
            sys.argv = argv
    if mistakes:
        raise mistakes[0]


def _prepare_files(arguments: Arguments) -> None:
    folder, file = arguments.flags.get("--config-dir"), arguments.config_file
    for path in [*filter(None, [file]), *(Path(folder).glob("*/*.yaml") if folder else ())]:
        config_files.check_size(path)
    if file and file.suffix != ".yaml":  # Hydra finds files of that suffix alone.
        ConfigStore.instance().store(file.name, OmegaConf.load(file))
