"""Read time series from CSV, TSV and their kin."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.dates import date_labels
from sparsegrid.solvers.results.queries import find_columns
from sparsegrid.solvers.results.reading.columns import _MISSING, _MOST_TITLE_LINES, _decimal_mark, _find_header, _rows
from sparsegrid.solvers.results.reading.text import parse_number, read_text, with_leading_minus
from sparsegrid.solvers.specification.given import matching_name


def read_data(path: str, needed: Sequence[str], optional: Sequence[str], known: Sequence[str]) -> dict[str, Any]:
    """Every column: the `needed` and `optional` series as numbers with NaN for a gap, and the others as text.

    `known` has all the model's variables.
    """
    lines = read_text(path).split("\n")
    start, separator, header = _header(path, lines, needed, known)
    places = find_columns(
        header,
        [name for name in needed if name != "choice"],
        [name for name in optional if name not in (*needed, "choice")],
        known,
        f"{path}, line {start + 1}",
    )
    rows = [
        (line, row + [""] * (len(header) - len(row))) for line, row in _rows(path, lines, start + 1, separator, header)
    ]
    first = [rows[0][1][place].strip() for place in places.values()] if rows else []
    if not any(re.search(r"^\W*\d[\d\W]*(e|$)", cell) for cell in first) and not all(map(_MISSING.fullmatch, first)):
        warnings.warn(f"{path}, line {rows.pop(0)[0]}: it holds no numbers, and is taken for the units", stacklevel=2)
    if not rows:
        raise ValueError(f"{path} has a header, but no rows of data")
    cells = [[with_leading_minus(row[place]) for place in places.values()] for _, row in rows]
    semicolons = separator == ";" and (len(header) > 1 or '"' not in "".join(lines[start + 1 :]))
    mark = _decimal_mark(path, [cell for row in cells for cell in row if not _is_gap(cell)], semicolons)
    columns: dict[str, Any] = {}
    for place, label in enumerate(header):
        if place not in places.values() and (texts := [row[place].strip() for _, row in rows]) and any(texts):
            columns.setdefault(label.strip(), np.array(texts))
    has_dates = bool(date_labels(columns))
    for place, name in enumerate(places):
        numbers = (
            np.nan if _is_gap(row[place]) else parse_number(row[place], f"{path}, line {line}, column {name}", mark)
            for (line, _), row in zip(rows, cells, strict=True)
        )
        columns[name] = np.fromiter(numbers, np.float64)
    empty = (
        line + 1 for (line, _), (later, _) in pairwise(rows) if later > line + 1 and not re.search(r"\w", lines[line])
    )
    if not has_dates and (line := next(empty, 0)):
        warnings.warn(f"{path}, line {line}: it is empty, and is left out; write NaN if it is a gap", stacklevel=2)
    return columns


def _header(path: str, lines: list[str], needed: Sequence[str], known: Sequence[str]) -> tuple[int, str, list[str]]:
    """The first line with all the needed series. If none is needed, the one with the most variables."""
    if not needed:
        words = (re.split(r"[\s;,|#]+", line) for line in lines[:_MOST_TITLE_LINES])
        named = [[name for name in known if any(matching_name(word, known) == name for word in line)] for line in words]
        for names in sorted(filter(None, named), key=len, reverse=True):
            with suppress(ValueError):
                return _find_header(path, lines, names, "series")
        raise ValueError(f"{path} has no header that names any of the model's variables: {abridged(known)}")
    return _find_header(path, lines, needed, "series")


def _is_gap(cell: str) -> bool:
    """An infinite value is no gap, and is refused."""
    return "inf" not in cell.lower() and (
        cell.strip() in ("..", "-", "–", ":") or bool(_MISSING.fullmatch(cell.strip()))
    )
