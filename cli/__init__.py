"""The `sparsegrid` command. Nothing heavy is imported until a subcommand needs it."""

import io
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sparsegrid.cli.arguments import make_parser
from sparsegrid.cli.signals import handling


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 solved, 1 not converged or not accurate, 2 bad input."""
    given = make_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal without Greek letters must not lose a result
    # SIGTERM unwinds, so that no half-written file stays. SIGUSR1 asks for a checkpoint, and must not kill before one.
    handlers: dict[int, Any] = {signal.SIGTERM: lambda number, _: sys.exit(128 + number)}
    handlers |= {signal.SIGUSR1: signal.SIG_IGN} if getattr(given, "checkpoint", None) else {}
    with warnings.catch_warnings(), handling(handlers):
        warnings.showwarning = _Warnings()
        try:
            status = pkgutil.resolve_name(f"sparsegrid.cli.{given.run}")(given)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # as under `head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if _speaks():
                print("error:", " ".join(str(error).split()) or "out of memory; use fewer points", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130


class _Warnings:
    """One line for each, and each once."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(str(message).split())
        topic = text.partition(":")[0].replace("this solution", "the solve")
        key = topic if topic in ("the box is too small", "the solve did not converge") else text
        if key not in self._seen and _speaks():
            print("warning:", text, file=sys.stderr)
        self._seen.add(key)


def _speaks() -> bool:
    """Under MPI, the errors that reach `main` are those that every rank has."""
    launch = sys.modules.get("sparsegrid.solvers.parallel.launch")
    return launch is None or launch.launched()[1] == 0
