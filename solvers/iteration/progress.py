"""Progress on stderr: one line that is rewritten on a terminal, and ever rarer whole lines in a batch log."""

import math
import sys
import time

from sparsegrid.solvers.results.record import History, Record


class Progress:
    def __init__(self, tol: float, started: float, enabled: bool, silence: float = 0.0) -> None:
        """No iteration is reported in the first `silence` seconds from now."""
        self._tol, self._started, self._enabled = tol, started, enabled
        self._live = enabled and sys.stderr.isatty()
        self._due = time.perf_counter() - started + silence if silence else 0.0

    def report(self, history: History, failed: int, last_grid: bool) -> None:
        elapsed = time.perf_counter() - self._started
        if not self._enabled or elapsed < self._due:
            return
        self._due = elapsed + (0.1 if self._live else min(max(elapsed / 4, 1.0), 60.0))
        points, change, _ = history[-1]
        left = seconds_left(history, self._tol) if last_grid else None
        outlook = (
            "more grids to come" if not last_grid else "time left unknown" if left is None else f"{duration(left)} left"
        )
        line = f"iteration {len(history):>4}  points {points:>7,}  change {change:8.2e}  {duration(elapsed)}, {outlook}"
        self._write(line + (f"  ({failed:,} points failed)" if failed else ""), "" if self._live else "\n")

    def finish(self, record: Record) -> None:
        if self._enabled:
            points, change, seconds = record.history[-1]
            outcome = "converged" if record.converged else "NOT converged"
            count = len(record.history)
            self._write(
                f"{outcome} after {count} iterations: {points:,} points, change {change:.2e}, {duration(seconds)}", "\n"
            )

    def say(self, line: str) -> None:
        if self._enabled:
            self._write(line, "\n")

    def _write(self, line: str, end: str) -> None:
        print(f"\r{line}\x1b[K" if self._live else line, end=end, file=sys.stderr, flush=True)


def seconds_left(history: History, tol: float) -> float | None:
    """Extend the decay of the change over the last iterations on this grid; None if it is not decaying."""
    points, change, now = history[-1]
    _, earlier_change, then = next(entry for entry in history[-12:] if entry[0] == points)
    if not 0 < change < earlier_change < math.inf:
        return None
    return max(math.log(change / tol), 0.0) / math.log(earlier_change / change) * (now - then)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
