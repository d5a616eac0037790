"""A solve that failed, or has not ended, never replaces a file that holds a good solution. It goes beside it."""

import os
from contextlib import suppress
from pathlib import Path

from sparsegrid.files import FilePath, read
from sparsegrid.solvers.results.verdict import Verdict


def holds_converged(path: FilePath, accurate: bool = False) -> bool:
    """With `accurate`, the solution in the file must not have missed its accuracy either."""
    with suppress(ValueError, KeyError, TypeError):
        if os.path.isfile(os.path.expanduser(path)):
            record = read(path, header_only=True)[1]["record"]
            verdict = record.get("verdict") if accurate else None
            return bool(record["converged"]) and (verdict is None or Verdict(**verdict).accurate)
    return False


def beside(path: FilePath, word: str) -> Path:
    """For growth.npz and "failed", growth.failed.npz."""
    path = Path(path).expanduser()
    return path.with_name(f"{path.stem}.{word}{path.suffix}")
