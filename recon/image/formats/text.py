"""Tables of numbers as people, Windows and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from recon.errors import ReconError
from recon.resources import require_memory

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # But not a spreadsheet's #N/A or #DIV/0!.
TRUTHS = {"true": 1.0, "false": 0.0}
BYTES_PER_CHARACTER = 40  # While parsing, each number is a Python object.


class Table(NamedTuple):
    header: list[str]  # In lower case. Empty if the columns have no names.
    rows: np.ndarray


def lines_of(path: Path) -> list[str]:
    """The file's lines, whatever its encoding. Only numbers matter, so a code page does not."""
    size = path.stat().st_size * BYTES_PER_CHARACTER
    require_memory(size, "Parsing that much text", "Save it as npy or TIFF.")
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.split(r"\r*\n|\r", text.replace("\u2212", "-"))


def number_in(cell: str) -> float | None:
    cell = cell.strip().strip("'\"").lower()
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
    # A title is told from a row by having one cell, unless the rows have one too.
    least = min(2, sum(bool(cell.strip()) for cell in [*lines.values()][-1].split(delimiter)))
    doubt = None  # The line above the numbers, if it may be a damaged row and not a title.
    rows: list[list[float | None]] = []
    for number, line in lines.items():
        cells = next(csv.reader([line], delimiter=delimiter)) if delimiter else line.split()
        filled = [cell.strip() for cell in cells]
        while filled and not filled[-1]:
            filled.pop()
        indent = next((at for at, cell in enumerate(filled) if cell), 0)
        row = [number_in(cell) for cell in filled[indent:]]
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
    return Table(header if len(header) == table.shape[1] else [], table)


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
