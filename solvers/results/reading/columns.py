"""Read named columns of numbers from CSV, TSV and their kin."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.queries import find_columns
from sparsegrid.solvers.results.reading.text import (
    decimal_mark,
    may_group_thousands,
    parse_number,
    read_text,
    with_leading_minus,
)
from sparsegrid.solvers.specification.given import matching_name

_SEPARATORS = ";\t,|"  # and spaces
_MOST_TITLE_LINES = 50
_MISSING = re.compile(r"(?i)|[+-]?(nan?|n/a|null|none|missing|inf(inity)?|\.|#.*)")  # what stands for a lost number


def read_columns(
    path: str, names: Sequence[str], optional: Sequence[str] = (), others: Sequence[str] = ()
) -> tuple[dict[str, FloatArray], list[int]]:
    """The columns, and the line of each row. The header is the first line that has all the `names`.

    A column with one of the `others`' names is never taken for another spelling of those that are wanted.
    """
    lines = read_text(path).split("\n")
    start, separator, header = _find_header(path, lines, names)
    where = f"{path}, line {start + 1}"
    places = find_columns(header, names, optional, others, where)
    if missing := [name for name in names if name not in places]:
        raise ValueError(f"{where}: the header has no column for the state {abridged(missing)}")
    rows = list(_rows(path, lines, start + 1, separator, header))
    if rows and not any(re.search(r"\d", cell) or _MISSING.fullmatch(cell.strip()) for cell in _used(rows[0], places)):
        warnings.warn(f"{path}, line {rows.pop(0)[0]}: it holds no numbers, and is taken for the units", stacklevel=2)
    if not rows:
        raise ValueError(f"{path} has a header, but no rows of states")
    cells = [[with_leading_minus(cell) for cell in _used(row, places)] for row in rows]
    # In a single column, a number with a comma has quotes only if commas separate cells, and may mark thousands.
    semicolons = separator == ";" and (len(header) > 1 or '"' not in "".join(lines[start + 1 :]))
    mark = _decimal_mark(path, [cell for row in cells for cell in row], semicolons)
    columns = {
        name: np.array(
            [
                parse_number(row[place], f"{path}, line {line}, column {name}", mark)
                for (line, _), row in zip(rows, cells, strict=True)
            ]
        )
        for place, name in enumerate(places)
    }
    return columns, [line for line, _ in rows]


def read_header(path: str) -> list[str]:
    """The cells of the first line that is neither empty nor a comment."""
    line = next((line for line in read_text(path).split("\n") if line.strip() and not line.startswith("# ")), "")
    cells = re.split(f"[{_SEPARATORS}]", line.lstrip("#"))
    return [cell.strip().strip("\"'") for cell in (cells if len(cells) > 1 else cells[0].split())]


def _used(row: tuple[int, list[str]], places: dict[str, int]) -> list[str]:
    return [row[1][place] for place in places.values()]


def _decimal_mark(path: str, cells: list[str], semicolons: bool) -> str:
    """That of the first number which shows one. Semicolons separate cells where the decimal mark is a comma."""
    if (mark := next(filter(None, map(decimal_mark, cells)), "")) or not semicolons:
        return mark
    if any("," in cell for cell in cells):
        return ","
    if doubtful := next(filter(may_group_thousands, cells), ""):
        doubt = f"{doubtful.strip()} is read with a decimal point; if it means {doubtful.strip().replace('.', '')}"
        warnings.warn(f"{path}: {doubt}, save the numbers without marks for thousands", stacklevel=3)
    return ""


def _find_header(path: str, lines: list[str], names: Sequence[str], what: str = "state") -> tuple[int, str, list[str]]:
    plural = what.removesuffix("s") + "s"
    nearest: tuple[int, set[str | None]] = (0, set())
    filled = [(index, line) for index, line in enumerate(lines) if line.strip()]
    for position, (index, line) in enumerate(filled[:_MOST_TITLE_LINES]):
        separator = _separator(line.lstrip("#"), names)
        header: list[str] = next(_split(line.lstrip("#"), separator), [])
        found = {matching_name(cell, names) for cell in header} - {None}
        below = filled[position + 1][1] if position + 1 < len(filled) else "0"
        # A title may mention the states too. Numbers follow a header, and come in as many cells.
        plausible = separator != " " or (len(next(_split(below, " "))) == len(header) and re.search(r"^\W*\d", below))
        if len(found) == len(names) and plausible:
            return index, separator, header
        nearest = max(nearest, (index, found), key=lambda candidate: len(candidate[1]))
    if not filled:
        raise ValueError(f"{path} is empty; it needs a header with the {plural} {abridged(names)}")
    missing = [name for name in names if name not in nearest[1]]
    if not nearest[1] or not missing:
        raise ValueError(f"{path} has no header that names the {plural}; put one above the numbers: {abridged(names)}")
    raise ValueError(f"{path}, line {nearest[0] + 1}: the header has no column for the {what} {abridged(missing)}")


def _separator(line: str, names: Sequence[str]) -> str:
    """Only a mark beside a state's name can be it: other columns' names may hold any. A lone name gets a semicolon."""
    parts = ["", *re.split(f"([{_SEPARATORS}])", line), ""]
    beside = "".join(parts[i - 1] + parts[i + 1] for i in range(1, len(parts), 2) if matching_name(parts[i], names))
    try:
        return csv.Sniffer().sniff(line if beside else line.strip(), beside or " ").delimiter
    except csv.Error:
        return ";"


def _rows(
    path: str, lines: list[str], start: int, separator: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Without empty rows, comments, and repeats of the header."""
    width = max(place for place, cell in enumerate(header) if cell.strip()) + 1
    reader = _split("\n".join(lines[start:]), separator)
    try:
        for row in reader:
            line = start + reader.line_num
            if not "".join(row).strip() or row == header or (row[0].startswith("# ") and len(row) != len(header)):
                continue
            # Unquoted decimal commas push digits under the empty cells that end a spreadsheet's header.
            spilt = separator == "," and "".join(row[width:]).strip().isdigit() and "." not in "".join(row)
            if len(row) < width or "".join(row[len(header) :]).strip() or spilt:
                cause = "; are its decimal commas unquoted?" if separator == "," and len(row) > width else ""
                raise ValueError(f"{path}, line {line}: it has {len(row)} cell(s), and the header {width}{cause}")
            yield line, row
    except csv.Error as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}") from None


def _split(text: str, separator: str) -> Any:
    text = re.sub(r"(?m)^ +| +$", "", text) if separator == " " else text
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict="\n" in text)
