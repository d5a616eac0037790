"""Named columns of numbers, for a terminal, a CSV file or pandas."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.solvers.messages import unknown_name

_SHOWN = 40  # rows


class Table:
    """`table["mean"]` is one column. Text in it is only ever the names of variables, which are identifiers."""

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        self.columns: dict[str, NDArray[Any]] = {name: np.asarray(column) for name, column in columns.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.columns:
            raise KeyError(unknown_name("column", name, self.columns))
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def to_pandas(self) -> Any:
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas; run `pip install pandas`") from None
        return pandas.DataFrame(self.columns)

    def to_csv(self, file: str | os.PathLike[str] | TextIO) -> None:
        """To a path or an open file, with every digit of each number."""
        if isinstance(file, str | os.PathLike):
            with open(os.path.expanduser(file), "w", newline="", encoding="utf-8") as opened:
                return self.to_csv(opened)
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(self.columns)
        for start in range(0, len(self), 10_000):
            writer.writerows(zip(*(c[start : start + 10_000].tolist() for c in self.columns.values()), strict=True))

    def __repr__(self) -> str:
        shown = [
            [name, *(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in column[:_SHOWN].tolist())]
            for name, column in self.columns.items()
        ]
        padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in shown]
        rest = [f"... ({len(self):,} rows in all)"] if len(self) > _SHOWN else []
        return "\n".join([*("  ".join(row) for row in zip(*padded, strict=True)), *rest])


class Tabular:
    """A result that has a table."""

    def table(self) -> Table:
        raise NotImplementedError

    def to_pandas(self) -> Any:
        return self.table().to_pandas()

    def to_csv(self, file: str | os.PathLike[str] | TextIO) -> None:
        self.table().to_csv(file)
