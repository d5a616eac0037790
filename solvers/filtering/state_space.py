"""A solved model as the filters see it: from a particle and the shocks to the next particle and the observed series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.expectation.expectation import trie_on
from sparsegrid.solvers.expectation.simulator import as_read
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.threads import thread_count

if TYPE_CHECKING:
    from sparsegrid.solvers.filtering._period import PeriodKernel


class Sample(NamedTuple):
    """One path of data. Row t is period t."""

    values: FloatArray  # (periods, series), with NaN for a gap
    errors: FloatArray  # (series,): the standard deviations of the measurement errors, above 0
    choices: IntArray | None = None  # (periods,), with -1 for a gap
    start: FloatArray | None = None  # the particle in period 0; None for the long-run distribution
    markov: int | None = None  # the Markov state there, if it is known

    def standardized(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """One over each error, each value over its error, and each period's log of the density's constant."""
        seen = ~np.isnan(self.values)
        precisions = seen / self.errors
        return precisions, np.nan_to_num(self.values) * precisions, seen @ -np.log(self.errors * np.sqrt(2 * np.pi))


class History(NamedTuple):
    """Weighted ways into each period. Every array begins with the axes (periods, particles)."""

    particles: FloatArray  # a period earlier
    markov: IntArray  # then, and now
    shocks: FloatArray  # in between; the last is the draw that picked a discrete choice
    weights: FloatArray  # they sum to 1 in each period


class StateSpaceForm:
    """A particle holds the states, and the tracked variables on whose past the `observed` series depend.

    An outcome is a particle, and then the `shown` series, which by default are the observed ones.
    """

    def __init__(self, problem: Problem, policy: Policy, observed: Sequence[str], shown: Sequence[str] | None = None):
        self.problem, self.policy, space = problem, policy, problem.space
        self.carried = _carried(problem, observed)
        self.size = len(space.states) + int(self.carried.sum())
        self.shown = list(observed if shown is None else shown)
        self.width = self.size + len(self.shown)
        routines, corrector = problem.stepping(policy)
        observe = compile_routines({"observe": Request(_outcome_tape(problem, self.carried, self.shown))})
        (tables, corrector), varying = as_read(policy, corrector), np.ones(len(problem.inner.space.states), dtype=bool)
        tries = {grid: trie_on(problem.inner.space.domain, grid, varying) for grid in set(tables.grids)}
        self.kernel: PeriodKernel = require("sparsegrid.solvers.filtering._period").PeriodKernel(
            space,
            {**routines, **observe},
            [tries[grid] for grid in tables.grids],
            tables.surpluses,
            corrector,
            thread_count(),
        )

    def advance(
        self, particles: FloatArray, markov: IntArray, shocks: FloatArray, period: int = 0, moving: bool = True
    ) -> FloatArray:
        """The outcomes in `period`, with arguments as in a `History`. If not `moving`, the states stay as they are."""
        outcomes = np.empty((len(particles), self.width))
        self.kernel.advance(period, moving, particles, markov, shocks, outcomes)
        return outcomes

    def particles_at(self, states: FloatArray, tracked: FloatArray | None = None) -> FloatArray:
        """For rows of states. Tracked variables that are not given are at their steady values."""
        if not self.carried.any():
            return states
        tape = self.problem.tapes["tracked"]
        steady = tape.evaluate(**{name: np.ones(size) for name, size in tape.inputs.items()})["steady"]
        return np.column_stack(
            np.broadcast_arrays(*states.T, *(steady if tracked is None else tracked).T[self.carried])
        )

    def first_markov(self, random: np.random.Generator, count: int, known: int | None) -> IntArray:
        return self.problem.begun(self.policy, self.problem.space.chain.draw(random, count, 1, known))[:, 0]

    def draw_shocks(self, random: np.random.Generator, count: int) -> FloatArray:
        return np.column_stack([self.problem.space.shocks.draw(random, (count,)), random.random(count)])


def observable(problem: Problem, observed: Sequence[str] | None = None) -> list[str]:
    """The variables, under their names in a simulation: all, or those that a filter of `observed` can follow."""
    names, tracked = list(_groups(problem)), _tracked_names(problem)
    if observed is None or not tracked:
        return names
    lost = problem.tapes["tracked"].moved_by("value", {"tracked": ~_carried(problem, observed)})
    return [name for name in names if name not in np.array(tracked)[lost]]


def _tracked_names(problem: Problem) -> list[str]:
    return list(problem.variables["tracked"].names) if "tracked" in problem.tapes else []


def _groups(problem: Problem) -> dict[str, tuple[str, int]]:
    """The group of each variable, and its place there."""
    chain, found = problem.space.chain, dict[str, tuple[str, int]]()
    for group, names in (
        ("state", problem.space.states.names),
        ("output", problem.variables["output"].names),
        ("derived", problem.variables["derived"].names),
        ("markov", chain.variables.names if len(chain) > 1 else ()),
        ("tracked", _tracked_names(problem)),
    ):
        for place, name in enumerate(names):
            found[f"{name}_{group}" if name in (*found, "path", "period") else name] = group, place
    return found


def _carried(problem: Problem, observed: Sequence[str]) -> BoolArray:
    names = _tracked_names(problem)
    wanted, carried = np.isin(names, observed), np.zeros(len(names), dtype=bool)
    if wanted.any():
        uses = np.array(
            [problem.tapes["tracked"].moved_by("value", {"tracked": one}) for one in np.eye(len(names)) > 0]
        )
        for _ in names:
            carried |= uses[:, wanted | carried].any(axis=1)
    return carried


def _outcome_tape(problem: Problem, carried: BoolArray, shown: Sequence[str]) -> Tape:
    """The kernel gives it these inputs, in this order."""
    space, states, outputs = problem.space, len(problem.space.states), len(problem.variables["output"])
    sizes = {"particle": states + int(carried.sum()), "unknown": outputs, "shock": len(space.shocks.variables)}
    sizes |= {"next_state": states, "next_unknown": outputs, "markov": len(space.chain.variables), "period": 1}
    recorder = Recorder(sizes)
    given = {name: recorder.input(name) for name in sizes}
    now = given | {"state": given["next_state"], "unknown": given["next_unknown"]}
    values: dict[str, Any] = now | {"output": now["unknown"], "tracked": []}
    values["derived"] = recorder.replay(problem.tapes["derived"], **now)["value"]
    if "tracked" in problem.tapes:
        past = iter(given["particle"][states:])
        before = {"state": given["particle"][:states], "tracked": [next(past) if kept else 0.0 for kept in carried]}
        values["tracked"] = recorder.replay(problem.tapes["tracked"], **given, **before)["value"]
    groups, kept = _groups(problem), (values["tracked"][place] for place in np.flatnonzero(carried))
    series = (values[group][place] for group, place in map(groups.__getitem__, shown))
    return recorder.finish({"value": [*given["next_state"], *kept, *series]})
