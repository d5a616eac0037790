"""Simulate any model in discrete time, from one tape that says what happens in a period.

That tape takes today's inputs, what is "stored" at today's state, the "shock", the "next_markov" state and the path's
"memory", which starts at 0. It gives the "outputs", tomorrow's "state" and tomorrow's "memory". If the
Markov chain's probabilities depend on the economy, it gives those too, as "chances".

A path may leave the domain. It is never pulled back, and the time outside is reported.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation.expectation import trie_on
from sparsegrid.solvers.expectation.gpu.paths import offloaded_paths
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.domain import Domain, Scales
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request, Routine
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.threads import thread_count


def simulator_requests(space: StateSpace, step: Tape) -> dict[str, Request]:
    """What `simulate` needs compiled."""
    return _requests(space.domain.scales, step)


@by_structure
def _requests(scales: Scales, step: Tape) -> dict[str, Request]:
    recorder = Recorder({"state": step.inputs["state"]})
    locate = recorder.finish({"value": Domain.of_scales(scales).positions(recorder.input("state"))})
    requests = {"locate": Request(locate), "step": Request(step.select("outputs", "state", "memory"))}
    return requests | ({"chances": Request(step.select("chances"))} if "chances" in step.outputs else {})


def as_read(policy: Sequence[Interpolant], corrector: Any) -> tuple[Tables, Any]:
    """The tables and the corrector for a kernel. Curves need only a corrector: see knots/policy.py."""
    if (reading := getattr(policy[0], "for_simulator", None)) is None:
        return Tables.of(policy), corrector
    blank, corrector = reading()
    return Tables.of([blank] * len(policy)), corrector


def simulate(
    space: StateSpace,
    routines: Mapping[str, Routine],
    policy: Sequence[Interpolant],
    start: FloatArray,
    markov: IntArray,
    shocks: FloatArray,
    first_period: int = 0,
    corrector: Any = None,
) -> tuple[FloatArray, IntArray, FloatArray]:
    """States, Markov states and outputs (paths, periods, ...), for Markov states or lots and the shocks after them."""
    tables, corrector = as_read(policy[: markov.shape[1] * len(space.chain)], corrector)
    varying = np.ones(len(space.states), dtype=bool)
    is_plain = corrector is None and "chances" not in routines
    if is_plain and (found := offloaded_paths(space, routines, tables, start, markov, shocks, first_period)):
        return found[0], markov, found[1]
    tries = {grid: trie_on(space.domain, grid, varying) for grid in set(tables.grids)}
    kernel = require("sparsegrid.solvers.expectation._paths").PathKernel(
        space, routines, [tries[grid] for grid in tables.grids], tables.surpluses, corrector, thread_count()
    )
    states = np.empty((*markov.shape, len(space.states)))
    outputs = np.empty((*markov.shape, len(routines["step"].patterns[0][0])))
    states[:, 0] = start
    shocks = np.ascontiguousarray(shocks if shocks.shape[-1] else np.zeros((*markov.shape, 1)))
    if "chances" in routines:
        markov = np.array(markov, dtype=np.int32, order="C")
        kernel.settle_lots(routines["chances"])
    kernel.follow_all(np.require(markov, np.int32, ["C", "W"]), shocks, first_period, states, outputs)
    return states, markov, outputs
