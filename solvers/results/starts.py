"""Starts in the variables of a `.mod` file, whichever of them its reader made states.

The tape "opening" takes the "past": the file's lags and today's shocks. It gives their "steady" values, and what they
have "fixed": themselves, the states and all else that is predetermined. From the "state" and the "unknown" too, it
gives the "tracked" variables. A start moves as few of the past from the steady state as it takes to meet what it names.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged, unknown_name
from sparsegrid.solvers.results.queries import _labelled, read_queries
from sparsegrid.solvers.runtime.problem import Paths, Policy, Problem
from sparsegrid.solvers.specification.given import matching_name
from sparsegrid.solvers.tracing.derivatives import jacobian

_MET = 1e-9  # the share by which a value may be missed
_AS_PRINTED = 1e-5  # the same, where more is named than can be moved


class Opening:
    """The first period of some paths, from whatever `simulate` takes as its start."""

    def __init__(self, problem: Problem, start: Any) -> None:
        self._problem, self._tape = problem, problem.tapes["opening"]
        states, fixed = problem.space.states.names, problem.variables["fixed"].names
        self._tracked = problem.variables["tracked"].names if "tracked" in problem.variables else ()
        self._names = [*fixed, *self._tracked]
        chosen = [name for group in ("output", "derived") for name in problem.variables[group].names]
        if (labelled := _labelled(start, states)) is None:
            labelled = list(zip(states, read_queries(problem, start, what="start").states.T, strict=True))
        spelt = [(matching_name(label, {*self._names, *chosen}) or label, column) for label, column in labelled]
        labels = {name for name, _ in spelt}
        has_states = labels >= set(states)  # then they give the other variables of a row
        is_row = has_states or (labels >= set(chosen))
        named: dict[str, FloatArray] = {}
        for name, column in spelt:
            if name in named:
                raise ValueError(f"start: there are two columns for {name}; keep one")
            if name in self._names and not (has_states and name in chosen and name not in states):
                named[name] = as_floats(column, f"start: column {name}").ravel()
                if not np.isfinite(named[name]).all():
                    raise ValueError(f"start: {name} must be finite")
            elif not is_row and name in chosen:
                raise ValueError(f"start: {name} is chosen in the period itself; name some of {abridged(fixed)}")
            elif name not in ("path", "period", *chosen) and (isinstance(start, Mapping) or not is_row):
                raise ValueError(unknown_name("state", name, self._names))
        if len({len(column) for column in named.values()} - {1}) > 1:
            raise ValueError(f"start: the columns {abridged(list(named))} differ in length")
        self._named = named
        given = {name: column for name, column in named.items() if name in fixed}
        if given.keys() != set(states):
            values, is_met = self.meet(given, {})
            if not is_met:
                raise ValueError(
                    f"start: the model's equations allow no period with these values of {abridged(list(given))}"
                )
            given = values | given
        self.states = np.column_stack(
            np.broadcast_arrays(*(given[name] for name in states), *named.values())[: len(states)]
        )

    def tracked(self, policy: Policy) -> FloatArray | None:
        """Their first values (1 or paths, count). A lag that nothing named implies is at its steady state."""
        problem, values = self._problem, self._named
        if not values.keys() >= set(self._tracked):
            today = {"state": self.states, "unknown": problem.evaluate(policy, self.states, 0)}
            states = dict(zip(problem.space.states.names, self.states.T, strict=True))
            values = self.meet(values | states, today)[0] | values
        return (
            np.column_stack(np.broadcast_arrays(*(values[name] for name in self._tracked))) if self._tracked else None
        )

    def meet(
        self, named: Mapping[str, FloatArray], today: Mapping[str, FloatArray]
    ) -> tuple[dict[str, FloatArray], bool]:
        """Newton's method on the earliest parts of the past that can move the named variables apart."""
        tape, rows = self._tape, [self._names.index(name) for name in named]
        target = np.column_stack(np.broadcast_arrays(*named.values())) if named else np.zeros((1, 0))
        inputs = {name: np.ones((len(target), size)) for name, size in tape.inputs.items()}
        inputs |= {name: np.broadcast_to(array, inputs[name].shape) for name, array in today.items()}
        past = tape.evaluate(**inputs)["steady"]

        def values_at(past: FloatArray) -> FloatArray:
            found = tape.evaluate(**inputs | {"past": past})
            return np.hstack([found["fixed"], found["tracked"]])

        def slopes_at(past: FloatArray) -> FloatArray:
            parts = [jacobian(tape, part, "past", **inputs | {"past": past}) for part in ("fixed", "tracked")]
            return np.nan_to_num(np.concatenate(parts, axis=1)[:, rows], posinf=0.0, neginf=0.0) / sizes[:, :, None]

        sizes = np.abs(target) + np.abs(np.nan_to_num(values_at(past)[:, rows])) + 1e-6
        moving, slopes = list[int](), slopes_at(past)[0] * (np.abs(past[0]) + 1e-3)
        for column in range(past.shape[1] if rows else 0):
            moving += [column] if np.linalg.matrix_rank(slopes[:, [*moving, column]], 1e-9) > len(moving) else []
        for _ in range(50):
            if not np.abs(misses := (values_at(past)[:, rows] - target) / sizes).max(initial=0) > _MET**1.5:
                break
            step = np.zeros_like(past)
            step[:, moving] = (np.linalg.pinv(slopes_at(past)[:, :, moving]) @ misses[:, :, None])[:, :, 0]
            for _ in range(30):
                is_worse = ~(
                    np.linalg.norm((values_at(past - step)[:, rows] - target) / sizes, axis=1)
                    <= np.linalg.norm(misses, axis=1) + 1e-14
                )
                if not is_worse.any():
                    break
                step[is_worse] /= 2
            past = past - step
        return dict(zip(self._names, values_at(past).T, strict=True)), bool((np.abs(misses) <= _AS_PRINTED).all())


def begun_with(paths: Paths, tracked: FloatArray | None) -> Paths:
    """The same paths, with their tracked variables going on from these first values."""
    further: Any = paths.further
    return paths if tracked is None else replace(paths, further=further.begun_with(tracked))


def translated(earlier: Problem, policy: Policy, problem: Problem, states: FloatArray, guess: FloatArray) -> FloatArray:
    """The outputs at these states by the policy of another calibration, at which the reader chose other variables.

    What the earlier one has no state for is left out, and what it gives only along paths is taken from the `guess`.
    """
    known, wanted = dict(zip(problem.space.states.names, states.T, strict=True)), earlier.space.states.names
    if not known.keys() >= set(wanted):
        known = Opening(problem, states).meet(known, {})[0] | known
    usual = zip(wanted, earlier.typical_state(), strict=True)
    theirs = np.column_stack([np.broadcast_to(known.get(name, value), len(states)) for name, value in usual])
    outputs = earlier.evaluate(policy, theirs, 0)
    names = (*wanted, *earlier.variables["output"].names, *earlier.variables["derived"].names)
    found = dict(zip(names, np.hstack([theirs, outputs, earlier.derived(theirs, 0, outputs)]).T, strict=True))
    return np.column_stack([found.get(name, guess[:, at]) for at, name in enumerate(problem.variables["output"].names)])
