"""The range of each coordinate over the user's box."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.combining.coordinates import Coordinates, Inputs, only
from sparsegrid.solvers.combining.expressions import TODAY
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.traced import Recorder

_ROUNDING = 1e-9  # of a range


class Range(NamedTuple):
    """Each list has the lower end, and then the upper one."""

    values: list[float]
    states: list[list[float]]  # at which those are taken
    limits: list[float]  # the values, but infinite where one rests on a bound left out, of a state that agents steer


def ranges(found: Coordinates, whole: Specification, sample: Inputs) -> dict[int, Range]:
    """By pivot. Each end is looked for at the states of the sample, and at the corners to which their slopes point."""
    space, forward, spans = whole.space, found.forward(), dict[int, Range]()
    moves = (tape for name, tape in whole.tapes.items() if name.startswith("transition"))
    steered = np.logical_or.reduce([tape.depends("value", "unknown") for tape in moves])
    twice = {name: np.vstack([rows, rows]) for name, rows in sample.items()}
    for each in found.combined:
        tape = only(forward, [forward.outputs["value"][found.places.index(each.pivot)]])
        slopes, span = jacobian(tape, "value", "state", **sample)[:, 0], spans.setdefault(each.pivot, Range([], [], []))
        for sign in (-1, 1):
            states = np.vstack([np.where(sign * slopes > 0, space.upper, space.lower), sample["state"]])
            values = tape.evaluate(**twice | {"state": states})["value"][:, 0]
            best = int(np.argmax(np.where(np.isfinite(values), sign * values, -np.inf)))
            is_open = (np.isinf(space.limits) & (states[best] == [space.lower, space.upper])).any(axis=0)
            span.values.append(values.item(best))
            span.states.append(states[best].tolist())
            span.limits.append(sign * np.inf if (is_open & steered & tape.uses("state")).any() else values.item(best))
    return spans


def stretched(found: Coordinates, spans: Mapping[int, Range], sample: Inputs) -> Coordinates:
    """So that a coordinate has its whole range in each Markov state and period, and at any of the kept states.

    Its box then holds no more than the user's does, beyond which the model may have no solution. That cannot be done if
    its ends move from one corner to another.
    """
    recorder, places = Recorder(found.expressions.inputs), range(len(found.box.lower))
    today = {name: recorder.input(name) for name in TODAY}
    values = found.values(recorder, today)
    for index, each in enumerate(found.combined):
        (least, most), corners, limits = spans[each.pivot]
        own = only(found.expressions, [each.step])
        moves = own.uses("markov").any() or own.uses("period").any() or own.uses("state").sum() > len(each.states)
        if moves and np.isfinite(limits).any():
            ends = ([corner[k] if k in each.states else today["state"][k] for k in places] for corner in corners)
            low, high = (found.values(recorder, today | {"state": state})[index] for state in ends)
            share = (values[index] - low) / (high - low)
            if (np.abs(recorder.finish({"value": [share]}).evaluate(**sample)["value"] - 0.5) <= 0.5 + _ROUNDING).all():
                values[index] = least + (most - least) * share
    tape = recorder.finish({"value": values})
    pairs = zip(found.combined, tape.outputs["value"], strict=True)
    return Coordinates(tape, [each._replace(step=step, sign=1.0) for each, step in pairs], found.box)


def between(found: Coordinates, spans: Mapping[int, Range], own: Any) -> list[Any]:
    """States that move from one end's corner of the box to the other's, as the grid's `own` states do."""
    state: list[Any] = found.box.centre.tolist()
    for each in found.combined:
        (low, high), (first, last), _ = spans[each.pivot]
        share = np.minimum(np.maximum((own[found.places.index(each.pivot)] - low) / (high - low), 0), 1)
        for k in each.states:
            state[k] = first[k] + share * (last[k] - first[k])
    return state
