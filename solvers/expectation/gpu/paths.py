"""Follow a policy through time on the GPU, by paths.cu. The device must be current."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.gpu.arrays import Array
from sparsegrid.gpu.device import gpu
from sparsegrid.gpu.evaluation import terms_at_a_query
from sparsegrid.gpu.launch import THREADS
from sparsegrid.gpu.offload import offloaded
from sparsegrid.gpu.resident import Resident
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation.gpu.frame import ResidentFrame
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Routine
from sparsegrid.solvers.tracing.gpu.program import Program, kernels

LEAST_WORK = 1 << 20  # of all the paths in one period, since a GPU takes tens of microseconds for each
_PERIODS = 256  # in one launch


def offloaded_paths(
    space: StateSpace,
    routines: Mapping[str, Routine],
    tables: Tables,
    start: FloatArray,
    markov: IntArray,
    shocks: FloatArray,
    first_period: int,
) -> tuple[FloatArray, FloatArray] | None:
    """The states and outputs of `simulate`, or None if the CPU is to find them."""

    def job() -> tuple[FloatArray, FloatArray]:
        paths, starts = _Paths(space, routines, tables), np.broadcast_to(start, (len(markov), len(space.states)))
        states, outputs = (np.empty((*markov.shape, size)) for size in (len(space.states), paths.outputs))
        size = gpu().rows_that_fit(paths.floats(*shocks.shape[1:]))
        for rows in (slice(first, first + size) for first in range(0, len(markov), size)):
            found = paths.follow(starts[rows], markov[rows], shocks[rows], first_period)
            found[0].fetch(states[rows]), found[1].fetch(outputs[rows])
        return states, outputs

    least = LEAST_WORK / max(len(markov), 1)
    return offloaded(job, markov.size, lambda: terms_at_a_query(tables.grids[0]) * tables.outputs, least=least)


class _Paths:
    def __init__(self, space: StateSpace, routines: Mapping[str, Routine], tables: Tables) -> None:
        self._locate, self._step = (Program(*routines[name].plain) for name in ("locate", "step"))
        self._chain, self._rotation = space.chain, ResidentFrame(space.domain).rotation
        pairs = zip(tables.grids, tables.surpluses, strict=True)
        self._policy = [Resident(grid, table, tables.outputs) for grid, table in pairs]
        self.outputs, d, self._memory = self._step.sizes
        depth, terms = (max(getattr(own, name) for own in self._policy) for name in ("depth", "subspaces"))
        self._scratch = {"positions": (1, d), "values": (d, depth), "cells": (d, depth), "stored": (1, tables.outputs)}
        self._scratch |= {"weights": (1, terms), "points": (1, terms)}
        self._slots = max(self._locate.slots, self._step.slots)

    def floats(self, periods: int, shocks: int) -> int:
        """Of one path."""
        each = 2 * sum(self._step.sizes) + shocks + self._chain.table.shape[1] + 1
        return (periods + 1) * each + THREADS * self._slots + sum(a * b for a, b in self._scratch.values())

    def follow(self, start: FloatArray, markov: IntArray, shocks: FloatArray, first_period: int) -> list[Array]:
        (count, periods), chain, d = markov.shape, self._chain, start.shape[1]
        job: dict[str, Any] = {name: Array.by_rows(count, *shape) for name, shape in self._scratch.items()}
        job["work"] = Array.by_rows(count, self._slots, THREADS).transposed(0, 2, 1)
        solved = np.arange(periods).clip(max=len(self._policy) // len(chain) - 1)
        job["pieces"] = Array.of((solved * len(chain) + markov)[:, :, None])
        job["policy"] = gpu().upload(np.frombuffer(b"".join(own.terms for own in self._policy), np.uint8))
        job["turn"], job["centre"] = (None, None) if self._rotation is None else (own.start for own in self._rotation)

        states, memory = Array.by_rows(count, periods + 1, d), Array.zeros(count, periods + 1, self._memory)
        Array.of(start).take(out=states[:, :1])
        values = Array.of(chain.table[np.column_stack([markov, markov[:, -1]])])
        inputs = {"state": states[:, :-1], "memory": memory[:, :-1], "stored": job["stored"], "shock": Array.of(shocks)}
        inputs |= {"markov": values[:, :-1], "next_markov": values[:, 1:]}
        inputs["period"] = Array.of(first_period + np.arange(periods)[None, :, None])
        outputs = [Array.by_rows(count, periods, self.outputs), states[:, 1:], memory[:, 1:]]
        job["locate"] = self._locate.bound(inputs, [job["positions"]], count, periods)
        job["step"] = self._step.bound(inputs, outputs, count, periods)
        for first in range(0, periods, _PERIODS):
            kernels().launch_blocks(
                "follow", count, THREADS, first=first, last=min(first + _PERIODS, periods), states=d, **job
            )
        return [inputs["state"], outputs[0]]
