"""Named columns of numbers, for a terminal, a CSV file or pandas."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.files import replacing
from sparsegrid.solvers.messages import spelled_as, unknown_name

_SHOWN = 40  # rows
_NOT_CSV = (".xlsx", ".xls", ".ods", ".json", ".mat", ".dta", ".parquet", ".npz", ".npy", ".gz", ".zip", ".png", ".pdf")


class Table:
    """Columns of equal length, by name: `table["mean"]` is one column, and `table.columns` is a dict of them all."""

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        self.columns: dict[str, NDArray[Any]] = {name: np.asarray(column) for name, column in columns.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise KeyError(unknown_name("column", name, self.columns))
        return self.columns[spelled_as(name, self.columns)]

    def __contains__(self, name: str) -> bool:
        return spelled_as(name, self.columns) in self.columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def to_pandas(self) -> Any:
        """The same columns as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas; run `pip install pandas`") from None
        return pandas.DataFrame(self.columns)

    def to_csv(self, file: str | os.PathLike[str] | IO[str]) -> None:
        """Write the table as CSV, with every digit of each number.

        Parameters
        ----------
        file : str, path or open text file
            A file at this path is replaced whole or, if the writing fails, left as it was.
        """
        if isinstance(file, str | os.PathLike):
            check_csv_name(file)
            is_stream = os.path.exists(file) and not (os.path.isfile(file) or os.path.isdir(file))  # a pipe, a terminal
            with open(file, "w", newline="", encoding="utf-8") if is_stream else replacing(file, "utf-8") as opened:
                return self.to_csv(opened)
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_never_a_formula, self.columns))
        for start in range(0, len(self), 10_000):
            parts = (column[start : start + 10_000] for column in self.columns.values())
            cells = (
                map(_never_a_formula, part.tolist()) if part.dtype.kind in "UO" else part.tolist() for part in parts
            )
            writer.writerows(zip(*cells, strict=True))

    def shown(self, rows: int | None = None, style: str = "plain", numbers: str = ".6g") -> str:
        """Internal. The first rows, or all, as text or "html"."""
        from tabulate import tabulate

        columns = {name: column[:rows].tolist() for name, column in self.columns.items()}
        rest = f"\n... ({len(self):,} rows in all)" if len(self) > (rows or len(self)) else ""
        align = None if style == "html" else "right"
        return tabulate(columns, "keys", style, floatfmt=numbers, numalign=align, stralign=align and "left") + rest

    def __repr__(self) -> str:
        return self.shown(_SHOWN)

    def _repr_html_(self) -> str:
        return self.shown(_SHOWN, "html")


class Tabular:
    """A result that has a table."""

    def table(self) -> Table:
        """The result as named columns."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """The result's table as a pandas DataFrame."""
        return self.table().to_pandas()

    def to_csv(self, file: str | os.PathLike[str] | IO[str]) -> None:
        """Write the result's table as CSV.

        Parameters
        ----------
        file : str, path or open text file
            Where to write it.
        """
        self.table().to_csv(file)

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def check_csv_name(path: str | os.PathLike[str]) -> None:
    """Other programs go by a file's name, and would take this one for damaged."""
    if (suffix := os.path.splitext(path)[1].lower()) in _NOT_CSV:
        raise ValueError(f"cannot write {path}: CSV is not what a {suffix} file holds; end its name with .csv")


def _never_a_formula(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
