"""Tables of numbers as people, Windows and spreadsheets save them."""

import csv
import json
import re
import unicodedata
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from recon.errors import ReconError
from recon.resources import require_memory

COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # But not a spreadsheet's #N/A or #DIV/0!.
GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+([.,]\d+)?"  # A number with this mark between its thousands.
TRUTHS = {"true": 1.0, "false": 0.0}
BYTES_PER_CHARACTER = 40  # While parsing, each number is a Python object.


class Table(NamedTuple):
    header: list[str]  # In lower case. Empty if the columns have no names.
    rows: np.ndarray
    words: dict[int, list[str]]  # For each column of words, those that its numbers stand for.


def lines_of(path: Path) -> list[str]:
    """The file's lines, from UTF-8, 16 or 32. Only numbers matter, so a code page's own letters do not."""
    size = path.stat().st_size * BYTES_PER_CHARACTER
    require_memory(size, "Parsing that much text", "Save it as npy or TIFF.")
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), "replace")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.split(r"\r*\n|\r", text.replace("\u2212", "-"))


def number_in(cell: str, thousands: str = "") -> float | None:
    cell = cell.strip().strip("'\"").lower()
    if thousands and re.fullmatch(GROUPED % re.escape(thousands), cell):
        cell = cell.replace(thousands, "")
    try:
        return TRUTHS[cell] if cell in TRUTHS else float(cell.replace(",", "."))
    except ValueError:
        return None


def read_table(path: Path) -> Table:
    """The block of numbers in a file, below any title and header."""
    everything = lines_of(path)
    lines = {
        number: line
        for number, line in enumerate(everything, 1)
        if line.strip(" \t,;|\"'") and not COMMENT.match(line)
    }
    if not lines:
        raise ValueError("it holds no numbers")
    delimiter = _delimiter(list(lines.values())[len(lines) // 2 :][:50])
    comments = [line for line in everything[: min(lines)] if COMMENT.match(line)]
    # A comment may name the columns.
    header = (
        re.findall(r"[^\s#,;|\"']+", re.sub(r"\(.*?\)|\[.*?\]", "", comments[-1]).lower()) if comments else []
    )
    split = {number: _cells(line, delimiter) for number, line in lines.items()}
    # A title is told from a row by having one cell, unless the rows have one too.
    least = min(2, sum(map(bool, [*split.values()][-1])))
    words, thousands = _columns_of_words([*split.values()]), thousands_mark(split)
    parse = cache(partial(number_in, thousands=thousands))
    doubt = None  # The line above the numbers, if it may be a damaged row and not a title.
    rows: list[list[float | None]] = []
    for number, cells in split.items():
        filled = cells.copy()
        while filled and not filled[-1]:
            filled.pop()
        indent = next((at for at, cell in enumerate(filled) if cell), 0)
        row = [*map(parse, filled[indent:])]
        if words and row.count(None) == len(words) < len(row):
            for at in (at for at in words if at < len(filled) and filled[at]):
                row[at - indent] = words[at].setdefault(filled[at].casefold().rstrip("."), len(words[at]))
        if not rows and (None in row or len(row) < least):
            header = [cell.lower() for cell in filled[indent:]] if len(row) > 1 else header
            odd = [cell for cell in cells if number_in(cell) is None]
            doubt = (len(cells), _not_a_number(number, odd[0])) if 0 < len(odd) < len(cells) else None
        elif None in row:
            raise _not_a_number(number, filled[indent + row.index(None)])
        elif len(rows) == 1 and len(row) == len(rows[0]) + 1 and counts_places(rows[0]):
            rows = [[None, *rows[0]], row]  # Numbered columns above numbered rows.
        elif rows and len(row) != len(rows[0]):
            raise ReconError(
                f"Line {number} has {len(row)} numbers and the rows above have {len(rows[0])}. "
                "Give every row the same length."
            )
        else:
            rows.append(row)
    if not rows:
        raise ValueError("it holds no table of numbers")
    if doubt and doubt[0] == len(rows[0]):
        raise doubt[1]
    table = np.array(rows, float)
    if rows[0][0] is None:
        table = table[1:, 1:]
    names = {at - indent: sorted(codes) for at, codes in words.items()}
    for at, codes in words.items():  # In alphabetical order, and not in that of the rows.
        table[:, at - indent] = np.argsort(np.argsort([*codes]))[table[:, at - indent].astype(int)]
    return Table(header if len(header) == table.shape[1] else [], table, names)


def _cells(line: str, delimiter: str | None) -> list[str]:
    return (
        [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
        if delimiter
        else line.split()
    )


def _columns_of_words(rows: list[list[str]]) -> dict[int, dict[str, int]]:
    """Those that have no number in the later rows, each with an empty vocabulary."""
    columns = list(zip(*rows[len(rows) // 2 :][:200], strict=False)) if len(rows) > 3 else []
    return {
        at: {}
        for at, cells in enumerate(columns)
        if all(cell[:1].isalpha() and number_in(cell) is None for cell in cells)
    }


def thousands_mark(rows: dict[int, list[str]]) -> str:
    """1,500 may be 1500 or 1.5. The other numbers of the file must tell which."""
    cells = {cell.strip("'\"") for row in rows.values() for cell in row}
    numbers = [cell for cell in cells if re.fullmatch(r"[-+]?\d[\d.,' ]*", cell)]
    whole = [abs(int(cell)) for cell in numbers if cell.lstrip("+-").isdigit()]
    for mark in " ',.":
        marked = [cell for cell in numbers if mark in cell]
        if not marked or not all(re.fullmatch(GROUPED % re.escape(mark), cell) for cell in marked):
            continue
        has_more_marks = any(len(re.findall(r"\D", cell[1:])) > 1 for cell in marked)
        if mark in " '" or has_more_marks or 100 <= max(whole, default=0) < 1000:
            return mark
        if mark == "," and max(whole, default=0) < 1000:
            line, cell = next(
                (n, cell) for n, row in rows.items() for cell in row if cell.strip("'\"") == min(marked)
            )
            raise ReconError(
                f"Line {line} has '{cell}', and the file does not tell whether its commas mark thousands or "
                "decimals. Save it without thousands marks, or with decimal points."
            )
    return ""


def _not_a_number(line: int, cell: str) -> ReconError:
    return ReconError(f"Line {line} has '{cell[:30]}' where a number should be. Mend or delete it.")


def counts_places(values: list[float | None] | np.ndarray) -> bool:
    """Whether `values` number their places, from 0 or from 1."""
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))  # type: ignore[arg-type]


def _delimiter(lines: list[str]) -> str | None:
    """None stands for white space. A comma is a decimal mark if something else separates."""
    for mark in ";\t|":
        if sum(mark in line.strip() for line in lines) > len(lines) / 2:
            return mark
    spaced = all(re.search(r"\d +[-+]?\d", line) for line in lines)
    return "," if not spaced and any("," in line for line in lines) else None


def narrowed(values: np.ndarray) -> np.ndarray:
    """Labels that were written as floats, in the smallest integer type that holds them."""
    if not (np.abs(values) < 2**31).all() or (values != np.round(values)).any():
        return values
    bounds = (np.min_scalar_type(int(bound)) for bound in (values.min(), values.max()))
    return values.astype(np.result_type(*bounds))
