"""The errors that the solvers raise, and the pieces that their messages share."""

import difflib
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Sequence


class ModelError(ValueError):
    """The model is declared wrongly. The message names the cause and, where there is one, the user's line."""


class NotSettled(Exception):
    """A model's outer loop raises this to give up. The solver then returns its last solution, as not converged."""


class SolveWarning(UserWarning):
    """A result needs care: the solve did not converge, or the box is too small."""


def warn(message: str) -> None:
    """Give a SolveWarning at the line that called the solvers, unless the message is empty."""
    if message:
        frame, level = sys._getframe(), 1
        while frame.f_back is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, SolveWarning, stacklevel=level)


def exit_status(error: BaseException) -> int:
    """2 for bad input, and 128 plus its number for a signal."""
    if isinstance(error, SystemExit):
        return error.code if isinstance(error.code, int) and error.code else 1
    return 130 if isinstance(error, KeyboardInterrupt) else 2 if isinstance(error, ValueError) else 1


def abridged(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f", ... ({len(items)} in all)" if len(items) > most else "")


def as_python_reads(name: str) -> str:
    """Some letters have two forms, such as ϵ and ε, or ϕ and φ. In a program's names, Python reads both as one."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def spelled_as(name: str, known: Iterable[str]) -> str:
    """The known name that Python reads as it reads `name`. If there is none, `name` itself."""
    return next((other for other in known if as_python_reads(other) == as_python_reads(name)), name)


def unknown_name(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `what`, with the nearest name.

    >>> unknown_name("parameter", "bta", ["beta", "rho"])
    "unknown parameter 'bta'; did you mean 'beta'?"
    """
    known = list(known)
    by_lower_case = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"unknown {what} {name!r}; did you mean {by_lower_case[nearest[0]]!r}?"
    return f"unknown {what} {name!r}; " + (f"choose from {', '.join(known)}" if by_lower_case else "there are none")
