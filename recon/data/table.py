"""A dataset's table: a row for each image, with its `path`, its conditions and its `split`."""

import csv
import glob
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from recon.data.conditions import Condition, plain_name
from recon.errors import ReconError, warn
from recon.image.formats.text import number_in, thousands_mark

SUFFIXES, HEAD_BYTES = (".csv", ".tsv", ".txt"), 1 << 14
IMAGE_NAME = re.compile(r"(?im)^.*\w\.(tiff?|png|jpe?g|bmp|npy)\b")
LEARNT, HELD_OUT = ("train", "training"), ("test", "val", "valid", "validation", "holdout", "held_out")
MISSING = ("", "NA", "n/a", "#n/a", "nan", "<na>", "nat", "null", "-", "?")  # Na is sodium.
MOST_CATEGORIES = 64
WITH_UNIT = re.compile(r"([-+]?[\d.,]+) ?([^\d.,]*)")

Rows = dict[int, list[str]]  # The cells, by the number that a message gives the row.


class Row(NamedTuple):
    path: str
    condition: Condition
    is_held_out: bool


class Table(NamedTuple):
    names: tuple[str, ...]  # Of the conditions.
    rows: list[Row]


def is_table(source: Any) -> bool:
    """A DataFrame, or a text file that lists images. Other text files are images, or curves."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "columns") and "path" in map(plain_name, map(str, source.columns))
    path = Path(source).expanduser()
    if not (path.suffix.lower() in SUFFIXES and os.path.isfile(path)):
        return False
    with path.open("rb") as file:
        text = _decoded(file.read(HEAD_BYTES))
    names_images = len(IMAGE_NAME.findall(re.sub(r"(?m)^\s*#.*", "", text))) > 1
    return names_images or _header(text.splitlines(), ";\t|,") is not None


def read_table(source: Any) -> Table:
    """Paths are relative to the table's folder, or else to the working one."""
    is_file = isinstance(source, str | os.PathLike)
    path = Path(source).expanduser() if is_file else Path("the table")
    try:
        header, rows = _cells_of_file(path) if is_file else _cells_of_frame(source)
        return _table(_columns(header, rows), path.parent)
    except (ReconError, csv.Error) as error:
        raise ReconError(f"Cannot read {path}. {error}") from error


def _decoded(data: bytes) -> str:
    return re.sub("[\ufeff\u200b\x1a\0]", "", data.decode(json.detect_encoding(data), "replace"))


def _header(lines: Sequence[str], marks: str) -> tuple[int, str] | None:
    """The first line that has the cell `path`, and what separates its cells."""
    for number, line in enumerate(lines):
        split: dict[str, list[str]] = {
            mark: next(_reader([line], mark), []) for mark in marks if "path" in line.casefold()
        }
        if found := [mark for mark, cells in split.items() if "path" in map(plain_name, cells)]:
            return number, max(found, key=lambda mark: len(split[mark]))
    return None


def _reader(lines: Sequence[str], mark: str) -> Any:
    return csv.reader(lines, delimiter=mark, skipinitialspace=True)


def _cells_of_file(path: Path) -> tuple[list[str], Rows]:
    lines = re.split(r"\r*\n|\r", _decoded(path.read_bytes()))
    if not (found := _header(lines, ";\t|,") or _header(lines, " ")):
        raise ReconError("No column is named path. Give that heading to the one that has the images.")
    first, mark = found
    reader = _reader([f"{line}\n" for line in lines[first:]], mark)
    header, rows = [cell.strip() for cell in next(reader)], {}
    for cells in ([cell.strip() for cell in row] for row in reader):
        if any(cells) and cells != header and not re.match(r"#(?!N/A)", cells[0]):
            rows[first + reader.line_num] = cells
    return header, rows


def _cells_of_frame(frame: Any) -> tuple[list[str], Rows]:
    """Its rows are counted from 0."""
    rows = enumerate(frame.itertuples(index=False))
    cells = {k: ["" if cell is None else str(cell).strip() for cell in row] for k, row in rows}
    return [*map(str, frame.columns)], cells


def _columns(header: Sequence[str], rows: Rows) -> dict[str, dict[int, str]]:
    """By name, with all their cells filled. A first column with no name is pandas' index."""
    if not rows:
        raise ReconError("It has no row below its headings. List an image.")
    names = ["" if re.fullmatch(r"Unnamed: \d+", heading) else plain_name(heading) for heading in header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ReconError(f"Two columns are named {twice[0]}. Rename one.")
    if any("\ufffd" in re.sub(r"[(\[].*", "", heading) for heading in header):
        raise ReconError("Its headings have letters that are not UTF-8. Save it as CSV UTF-8.")
    columns: dict[str, dict[int, str]] = {name: {} for name in names if name}
    for number, cells in rows.items():
        if any(
            cell and not name for cell, name in zip(cells[1:], [*names[1:], *[""] * len(cells)], strict=False)
        ):
            raise ReconError(
                f"Row {number} has a cell under no heading. Name its column, or put quotes around a cell "
                "that holds the separator."
            )
        for name, cell in zip(names, [*cells, *[""] * len(names)], strict=False):
            if name and (cell in MISSING or cell.casefold() in MISSING):
                raise ReconError(f"Row {number} has no {name}. Fill that cell in, or delete the row.")
            if name and "\ufffd" in cell:
                raise ReconError(f"Row {number} has letters that are not UTF-8. Save it as CSV UTF-8.")
            columns.get(name, {})[number] = cell
    return columns


def _table(columns: dict[str, dict[int, str]], folder: Path) -> Table:
    paths, splits = [*_paths(columns.pop("path"), folder)], columns.pop("split", {})
    for number, split in splits.items():
        if plain_name(split) not in (*LEARNT, *HELD_OUT):
            raise ReconError(f"Row {number} has the split '{split}'. It should be train, val or test.")
    held_out = [plain_name(split) in HELD_OUT for split in splits.values()] or [False] * len(paths)
    values = {name: _values(name, cells) for name, cells in columns.items()}
    for name in [name for name, each in values.items() if _is_of_names(each)]:
        warn(f"The column {name} has over {MOST_CATEGORIES} different words, so it is taken as no condition.")
        del values[name]
    conditions = list(zip(*values.values(), strict=True)) or [()] * len(paths)
    return Table(tuple(values), [*map(Row, paths, conditions, held_out)])


def _is_of_names(values: Sequence[float | str]) -> bool:
    return isinstance(values[0], str) and len(set(values)) > MOST_CATEGORIES


def _paths(cells: dict[int, str], folder: Path) -> Iterator[str]:
    rows: dict[str, int] = {}
    for number, cell in cells.items():
        spellings = (os.path.expanduser(cell), cell.replace("\\", "/"))
        places = (os.path.join(root, path) for root in (folder, "") for path in spellings)
        found = next(
            (os.path.abspath(path) for path in places if os.path.exists(path) or glob.glob(path)), None
        )
        if not (found := cell if cell.startswith("example:") else found):
            raise ReconError(f"Row {number} names {cell}, and there is no such file. Mend or delete the row.")
        if (earlier := rows.setdefault(os.path.realpath(found), number)) != number:
            raise ReconError(f"Rows {earlier} and {number} both name {cell}. Delete one.")
        yield found


def _values(name: str, cells: dict[int, str]) -> list[float] | list[str]:
    """Numbers, which may all have the same unit, or else categories in their first spelling."""
    texts = {number: cell.replace("\u2212", "-").replace("\xa0", " ") for number, cell in cells.items()}
    with_units = {number: WITH_UNIT.fullmatch(text) for number, text in texts.items()}
    if len({found and found[2] for found in with_units.values()}) == 1:
        texts |= {number: found[1] for number, found in with_units.items() if found}
    mark = thousands_mark({number: [text] for number, text in texts.items()})
    numbers = {number: number_in(text, mark) for number, text in texts.items()}
    words = [number for number, value in numbers.items() if value is None or not math.isfinite(value)]
    if not words:
        return [value or 0.0 for value in numbers.values()]
    if 2 * len(words) <= len(cells):
        raise ReconError(
            f"Row {words[0]} has '{cells[words[0]]}' as its {name}, where other rows have numbers. Mend it. "
            "If those are categories, put a letter before each."
        )
    spellings: dict[str, str] = {}
    return [spellings.setdefault(cell.casefold(), cell) for cell in cells.values()]
