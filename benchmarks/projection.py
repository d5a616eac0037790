"""A projection, not a measurement, of one iteration on many compute nodes, for the paper's grid of 353,729 points.

Measured here, in CPU time and on that grid: batches of points, the rest of one rank's iteration, and what it exchanges.
Assumed: the constants below, one rank on each compute node, and collectives that take log2(ranks) steps.
"""

import heapq
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from common import header, row  # isort: skip

import numpy as np

import sparsegrid as sg
from sparsegrid.models import IRBC
from sparsegrid.solvers.equilibrium.method import TimeIteration
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.queue import FINEST, chunk_ends
from sparsegrid.solvers.parallel.team import FEWEST_ROWS, Team

CORES = 8  # of a compute node, as in the paper
BANDWIDTH, LATENCY = 10e9, 2e-6  # of the network: bytes a second, and seconds
CALL = 10e-6  # seconds that one call of MPI costs a rank, or one request its master
LONGEST_BATCH = 16  # points; batches of half as many or more are scaled from these
RANDOM = np.random.default_rng(0)


class OneOfMany(Team):
    """The last rank of a large team, whose points have the most ancestors. The others' parts of each table stand
    still. It solves no point: it keeps the `work`, and makes up results that converge.
    """

    def __init__(self, size: int, tables: list[Any]) -> None:
        super().__init__()
        self.size, self.place, self.tables = size, size - 1, {table.shape[1]: table.copy() for table in tables}
        self.collectives, self.bytes, self._values, self._noise = 0, 0, tables[0], 1e-2

    def sweep_share(self, count: int, width: int, work: Any, kind: object = None) -> Any:
        self.work, self._noise, own = work, 0.95 * self._noise, self._values[self.share(count)]
        self._count(2, 4 * len(chunk_ends(count, self.size, CORES)) + own.nbytes)  # who solved what, and its delivery
        return np.column_stack([own + self._noise * RANDOM.random(own.shape), np.ones(len(own))])

    def table(self, count: int, part: Any) -> Any:
        whole = self.tables[part.shape[1]]
        whole[self.share(count)] = part
        self._count(3, whole.nbytes)
        return whole

    def largest(self, *numbers: int) -> list[int]:
        self._count(1)
        return list(numbers)

    def on_master(self, action: Callable[[], Any]) -> Any:
        self._count(2)
        return action()

    def _reduced(self, numbers: Any, operation: str) -> Any:
        self._count(1)
        return numbers

    def _count(self, collectives: int, size: int = 0) -> None:
        self.collectives, self.bytes = self.collectives + collectives, self.bytes + size


def cpu_time(action: Callable[..., Any], *given: Any) -> tuple[Any, float]:
    began = time.process_time()
    return action(*given), time.process_time() - began


def rest_of_iteration(method: TimeIteration, team: OneOfMany, iterate: Iterate) -> tuple[float, float]:
    """The seconds of the rank's own work and of the network, once the acceleration's memory is full."""
    times = []
    for _ in range(36):
        team.collectives = team.bytes = 0
        iterate, seconds = cpu_time(lambda now: method.advance(now, method.step(now)), iterate)
        times.append(seconds)
    steps = 2 * np.log2(team.size)
    return float(np.median(times[-5:])), team.bytes / BANDWIDTH + team.collectives * (CALL + steps * LATENCY)


def batch_timer(team: OneOfMany, values: Any, rates: Any) -> Callable[[int], Any]:
    """Gives seconds for a sample of batches of some length. Their points start 0.01% off, as in mid-solve."""
    starts = RANDOM.integers(len(values) // 2048, len(values) * 2040 // 2048, 16)
    for start in starts:
        rows = slice(start, start + LONGEST_BATCH)
        for _ in range(2):
            solved = team.work(rows)
            values[rows], rates[rows] = solved[:, :-1] * (1 + 1e-4), solved[:, -1:].clip(1e-6)

    def timed_batches(start: int, length: int) -> Any:
        firsts = range(start, start + LONGEST_BATCH - length + 1, length)
        return np.array([cpu_time(team.work, slice(first, first + length))[1] for first in firsts])

    longest = np.concatenate([timed_batches(start, LONGEST_BATCH) for start in starts])

    @cache
    def seconds(length: int) -> Any:
        """A machine's speed drifts. So short batches are timed as shares of a long one, just before them."""
        if length >= LONGEST_BATCH // 2:
            return longest * length / LONGEST_BATCH
        drifts = (
            (start, first / timed_batches(start, LONGEST_BATCH)) for start, first in zip(starts, longest, strict=True)
        )
        return np.concatenate([drift * timed_batches(start, length) for start, drift in drifts])

    return seconds


def sweep_time(count: int, nodes: int, batch_seconds: Callable[[int], Any]) -> float:
    """Play the queue. A chunk is solved a piece at a time, and the threads then wait for the last point of it."""
    piece, free_at = max(count // (FINEST * nodes), FEWEST_ROWS * CORES), [0.0] * nodes
    for size in np.diff(chunk_ends(count, nodes, CORES)).tolist():
        pieces = max(size // piece, 1)
        each = max(size / (pieces * CORES), 1)  # points for a thread
        busy = RANDOM.choice(batch_seconds(round(each)), (pieces, CORES)).mean(axis=1) * each / round(each)
        last = RANDOM.choice(batch_seconds(1), (pieces, CORES))
        heapq.heapreplace(free_at, free_at[0] + CALL + (busy + last.max(axis=1) - last.mean(axis=1)).sum())
    return max(free_at)


def main() -> None:
    coarse = IRBC(8, irreversible=True).solve(level=3, verbose=False)
    grid = sg.Grid(coarse.pieces[0].grid.lower, coarse.pieces[0].grid.upper, 6)
    points, values = Points([grid], coarse.problem.space.domain), coarse.pieces[0](grid.points)
    tables = [values, Tables.fit([grid], values, Team()).surpluses[0], np.ones((len(grid), 1))]
    measured = {}
    for nodes in (64, 256, 1024, 2048):
        team = OneOfMany(nodes, tables)
        method = TimeIteration(coarse.problem, Options(level=6), team)
        measured[nodes] = rest_of_iteration(method, team, Iterate(points, team.tables[values.shape[1]]))
    batch_seconds = batch_timer(team, team.tables[values.shape[1]], team.tables[1])
    point = batch_seconds(LONGEST_BATCH).mean() / LONGEST_BATCH
    print(f"On {len(grid):,} points, one takes {1e3 * point:.2f} ms, and a rank receives {team.bytes / 1e6:.0f} MB.")
    header("compute nodes (projected)", "points, ms", "the rest, ms", "network, ms", "efficiency")
    for nodes, (rest, network) in measured.items():
        sweep, ideal = sweep_time(len(grid), nodes, batch_seconds), len(grid) * point / (CORES * nodes)
        row(nodes, 1e3 * sweep, 1e3 * rest, 1e3 * network, f"{ideal / (sweep + rest + network):.0%}")


if __name__ == "__main__":
    main()
