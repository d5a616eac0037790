"""Progress of long work on a solution, on stderr. Short work says nothing."""

import sys
import time

_SILENCE = 3.0  # seconds before the first line, and at least between two


class Ticker:
    def __init__(self, enabled: bool = True) -> None:
        self._enabled, self._started, self._due = enabled, time.perf_counter(), _SILENCE

    def __call__(self, line: str) -> None:
        if self._enabled and (elapsed := time.perf_counter() - self._started) >= self._due:
            self._due = elapsed + max(_SILENCE, elapsed / 4)
            print(f"{line}  {elapsed:.0f} s", file=sys.stderr, flush=True)
