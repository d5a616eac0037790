"""Arrays and labels as users give them: lists, NumPy arrays in any layout, and pandas objects."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError, abridged, as_python_reads, spelled_as


def real_array(value: Any, what: str) -> FloatArray:
    """A copy as floats, row by row. What the conversion would drop, such as a mask or an imaginary part, is refused."""
    try:
        if np.ma.is_masked(value) or (np.iscomplexobj(value) and np.imag(value).any()):
            raise ValueError("it has masked or complex entries")
        return np.array(np.real(value) if np.iscomplexobj(value) else value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must hold real numbers, in rows of equal length ({error})") from None


def row_labels(value: Any) -> list[Any] | None:
    """The index of a pandas object. None for anything else."""
    return list(value.index) if hasattr(value, "iloc") else None


def in_order_of(labels: list[Any] | None, value: Any, what: str) -> Any:
    """The rows of `value` in the order of `labels`, if both have labels. An index of 0, 1, 2, ... counts as none."""
    own = row_labels(value)
    if labels is None or own is None or own == labels:
        return value
    if set(own) == set(labels) and len(set(own)) == len(own) == len(labels):
        return value.loc[labels]
    if list(range(len(own))) in (own, labels):
        return value
    found, wanted = (abridged([str(label) for label in each]) for each in (own, labels))
    raise ModelError(f"{what} has the labels {found}, which are not {wanted}; use the same labels, or plain arrays")


def matching_name(text: str, names: Iterable[str]) -> str | None:
    """The name that `text` spells: exactly, or else in another letter case, if only one does."""
    names, text = list(names), text.strip().strip("\"'“”").strip()
    if text in names or (text := spelled_as(text, names)) in names:
        return text
    alike = [name for name in names if _folded(name) == _folded(text)]
    return alike[0] if len(alike) == 1 else None


def refuse_misspelt(unused: Iterable[str], missing: Iterable[str], where: str = "") -> None:
    """A column that is nearly named like an optional one was probably meant as that one."""
    by_folded = {_folded(label.strip()): label for label in unused}
    for name in {"markov_state", "period"}.intersection(missing):
        for near in difflib.get_close_matches(name, by_folded, n=1, cutoff=0.65 if name == "markov_state" else 0.8):
            raise ValueError(f"{where}the column {by_folded[near]!r} would not be used; name it {name}, or remove it")


def _folded(name: str) -> str:
    return re.sub("[ _-]+", "_", as_python_reads(name).casefold()).rstrip("_")
