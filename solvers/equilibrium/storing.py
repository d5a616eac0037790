"""What the interpolants hold of the unknowns, composed into the tapes that the kernels run.

An unknown is stored as itself, or as its logarithm. Between the grid's points an interpolant may leave the unknown's
bounds, so what is read from it is put back within them.
"""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray
from sparsegrid.solvers.specification.chances import CHANCES, traced_chances, weighted
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import Traced


def logged_unknowns(specification: Specification) -> BoolArray:
    scales = specification.settings.get("scales", {})
    return np.array([scales.get(name) == "log" for name in specification.variables["unknown"].names])


def bounded_sides(specification: Specification) -> BoolArray:
    """Whether each unknown has a lower and an upper bound, (2, n)."""
    tape, space = specification.tapes["unknowns"], specification.space
    found = tape.evaluate(state=space.centre, markov=space.chain.table[0])
    return np.array(
        [np.isfinite(found[side][0]) | tape.depends(side, "state", "markov") for side in ("lower", "upper")]
    )


def integrand(specification: Specification, logs: BoolArray, sides: BoolArray, clipped: bool) -> Tape:
    """The terms of `expected`, given what is stored at tomorrow's state. `sides` are the bounded ones."""
    tapes = specification.tapes
    return weighted(
        specification, _integrand(tapes["unknowns"], tapes["transition"], tapes["expected"], logs, sides, clipped)
    )


@by_structure
def _integrand(
    unknowns: Tape, transition: Tape, expected: Tape, logs: BoolArray, sides: BoolArray, clipped: bool
) -> Tape:
    sizes = transition.inputs
    recorder = Recorder({**sizes, "next_state": sizes["state"], "stored": len(logs)})
    given = {name: recorder.input(name) for name in recorder.sizes}
    tomorrow = {"state": given["next_state"], "markov": given["next_markov"]}
    leeway = 0.0 if clipped else np.inf  # a constant, so that both kinds share their compiled code
    x = _unknowns(recorder, unknowns, logs, sides, tomorrow, leeway)
    inputs = given | {"next_unknown": x} if "next_state" in expected.inputs else tomorrow | {"unknown": x}
    return recorder.finish(recorder.replay(expected, **inputs))


def step(specification: Specification, logs: BoolArray, sides: BoolArray, stored: int) -> Tape:
    """One period of a simulation."""
    tapes, leeway = specification.tapes, np.inf if specification.settings.get("unclipped") else 0.0
    if CHANCES in tapes:
        return _step(tapes["unknowns"], tapes["transition"], logs, sides, stored, leeway, specification)
    return _remembered_step(tapes["unknowns"], tapes["transition"], logs, sides, stored, leeway, None)


def _step(
    unknowns: Tape,
    transition: Tape,
    logs: BoolArray,
    sides: BoolArray,
    stored: int,
    leeway: float,
    with_chances: Specification | None,
) -> Tape:
    recorder = Recorder(
        {name: size for name, size in transition.inputs.items() if name != "unknown"} | {"stored": stored}
    )
    given = {name: recorder.input(name) for name in recorder.sizes}
    x = _unknowns(recorder, unknowns, logs, sides, given, leeway)
    found = {"outputs": x, "state": recorder.replay(transition, **given, unknown=x)["value"], "memory": []}
    if with_chances:
        found["chances"] = traced_chances(with_chances, recorder, given | {"unknown": x})
    return recorder.finish(found)


_remembered_step = by_structure(_step)


def _unknowns(
    recorder: Recorder, unknowns: Tape, logs: BoolArray, sides: BoolArray, at: Any, leeway: float
) -> list[Any]:
    stored, (below, above) = recorder.input("stored"), sides
    bounds, x = recorder.replay(unknowns, **at), []
    for i, logged in enumerate(logs):
        value = np.exp(stored[i]) if logged else stored[i]
        for side, sign, keep in (("lower", -1.0, np.maximum), ("upper", 1.0, np.minimum)):
            if (below if sign < 0 else above)[i]:
                value = keep(
                    value, recorder.apply("add", bounds[side][i], Traced(recorder, recorder.constant(sign * leeway)))
                )
        x.append(value)
    return x
