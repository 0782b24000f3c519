"""What a job keeps beside its results: what it was asked for, its config.yaml and its log.csv."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recon import config
from recon.config import Options
from recon.config.options import JobOptions
from recon.errors import collected_warnings
from recon.output import OutputFolder, Request
from recon.output.record import CONFIG, LOG
from recon.output.request import digest_of, fingerprint
from recon.storage import write_csv, write_text

if TYPE_CHECKING:
    from recon.training.tracking import Tracker

MODEL = "model.safetensors"
FILES = (CONFIG, LOG)


class Inputs:
    """All that a job reads, by key: the files behind each name, or else what stands for it."""

    def __init__(self, sources: Sequence[Any], options: Options, arrays: Mapping[str, Any]) -> None:
        named: dict[str, Any] = {"known": options.known, "truth": options.truth, "profile": options.profile}
        named |= {"read.outside": options.read.outside, "electrode.bpx": options.electrode.bpx}
        named |= {"labels": options.labels, "read.segmenter": options.read.segmenter}
        listed = [source for each in sources for source in (each if _is_list_of_paths(each) else [each])]
        self._found = {"image": list(map(_behind, listed))}
        self._found |= {key: [_behind(name)] for key, name in named.items() if isinstance(name, str)}
        self._found |= {key: [_digest_of_array(array)] for key, array in arrays.items()}

    def files(self) -> list[Path]:
        """They are never replaced."""
        lists = (behind for each in self._found.values() for behind in each if isinstance(behind, list))
        return [file for paths in lists for file in paths]

    def request(self, verb: str, options: JobOptions, work: Sequence[Any], part: range | None) -> Request:
        digests = {
            key: fingerprint(behind if isinstance(behind, str) else digest_of(behind) for behind in each)
            for key, each in self._found.items()
        }
        request = Request.of(verb, options, inputs=digests, part=part)
        return replace(request, fingerprint=fingerprint(work)) if work else request


def _is_list_of_paths(source: Any) -> bool:
    return isinstance(source, list | tuple) and any(isinstance(each, str | os.PathLike) for each in source)


def _behind(source: Any) -> list[Path] | str:
    """An image in memory needs no digest: a fit has its own, and all else is done again from Python."""
    from recon.data.table import is_table, read_table
    from recon.image.sources import files_behind

    if isinstance(source, str | os.PathLike):
        with collected_warnings():  # They come when it is read for its images.
            listed = [row.path for row in read_table(source).rows] if is_table(source) else []
        return [file for each in (source, *listed) for file in files_behind(each)] or os.fspath(source)
    return fingerprint([source.header()]) if hasattr(source, "header") else "in memory"


def _digest_of_array(image: Any) -> str:
    from recon.image import as_image

    data = as_image(image, config.compose({"read.outside": "none"}).read).__array__()
    return fingerprint([data.shape, data])


def call_of(verb: str, sources: Sequence[Any], keys: Mapping[str, Any]) -> str:
    """A call from Python, as its report and its record quote it."""
    default = config.defaults()
    words = [repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "…" for source in sources]
    changed = (key for key in keys if key != "image" and repr(keys[key]) != repr(default.get(key)))
    return f"recon.{verb}({', '.join([*words, *(f'{key}={keys[key]!r}' for key in changed)])})"


def write(folder: OutputFolder, options: JobOptions, tracker: "Tracker") -> None:
    from omegaconf import OmegaConf

    given = options.model_dump(mode="json")
    keys: dict[str, Any] = {key: given[key] for key in config.defaults()}  # In the manual's order.
    keys |= {"out": None, "overwrite": False, "resume": False, "cluster": None}
    keys["logger"] = {key: value for key, value in keys["logger"].items() if value}
    with folder.exclusive(), folder.writing() as stage:
        write_text(stage / CONFIG, OmegaConf.to_yaml(_literals(keys)))
        recall_log(folder, tracker)
        if rows := [(name, *point) for name, points in tracker.history.items() for point in points]:
            write_csv(stage / LOG, ["name", "step", "value"], dict.fromkeys(rows))


def recall_log(folder: OutputFolder, tracker: "Tracker") -> None:
    """Give the tracker the series of the run that is resumed, for the work that is not done again."""
    if LOG in (record := folder.record).files and record.owns(LOG):
        with (folder.work / LOG).open(newline="", encoding="utf-8") as file:
            history, rows = tracker.history, [*csv.reader(file)][1:]
            for name, step, value in [row for row in rows if row[0] not in history]:
                history[name].append((int(step), float(value or "nan")))


def as_literal(text: str) -> str:
    """`text` as a config value in which `${…}` stays text."""
    return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + "\\${", text)


def _literals(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _literals(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literals(item) for item in value]
    return as_literal(value) if isinstance(value, str) else value
