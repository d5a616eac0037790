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


def integrand(specification: Specification, logs: BoolArray, clipped: bool) -> Tape:
    """The terms of `expected`, given what is stored at tomorrow's state."""
    tapes, sizes = specification.tapes, specification.tapes["transition"].inputs
    recorder = Recorder({**sizes, "next_state": sizes["state"], "stored": len(logs)})
    given = {name: recorder.input(name) for name in recorder.sizes}
    tomorrow = {"state": given["next_state"], "markov": given["next_markov"]}
    leeway = 0.0 if clipped else np.inf  # a constant, so that both kinds share their compiled code
    x = _unknowns(recorder, specification, logs, tomorrow, leeway)
    inputs = given | {"next_unknown": x} if "next_state" in tapes["expected"].inputs else tomorrow | {"unknown": x}
    return weighted(specification, recorder.finish(recorder.replay(tapes["expected"], **inputs)))


def step(specification: Specification, logs: BoolArray, stored: int) -> Tape:
    """One period of a simulation."""
    transition = specification.tapes["transition"]
    recorder = Recorder(
        {name: size for name, size in transition.inputs.items() if name != "unknown"} | {"stored": stored}
    )
    given = {name: recorder.input(name) for name in recorder.sizes}
    x = _unknowns(recorder, specification, logs, given, np.inf if specification.settings.get("unclipped") else 0.0)
    found = {"outputs": x, "state": recorder.replay(transition, **given, unknown=x)["value"], "memory": []}
    if CHANCES in specification.tapes:
        found["chances"] = traced_chances(specification, recorder, given | {"unknown": x})
    return recorder.finish(found)


def _unknowns(recorder: Recorder, specification: Specification, logs: BoolArray, at: Any, leeway: float) -> list[Any]:
    stored, (below, above) = recorder.input("stored"), bounded_sides(specification)
    bounds, x = recorder.replay(specification.tapes["unknowns"], **at), []
    for i, logged in enumerate(logs):
        value = np.exp(stored[i]) if logged else stored[i]
        for side, sign, keep in (("lower", -1.0, np.maximum), ("upper", 1.0, np.minimum)):
            if (below if sign < 0 else above)[i]:
                value = keep(
                    value, recorder.apply("add", bounds[side][i], Traced(recorder, recorder.constant(sign * leeway)))
                )
        x.append(value)
    return x
