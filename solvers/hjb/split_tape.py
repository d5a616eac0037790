"""A tape that is called many times at the same states, while the controls or the slopes change."""

from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.tape import Tape


class SplitTape:
    """`prepare` works out, once, all that does not depend on the `varying` input. A call then does the rest."""

    def __init__(self, tape: Tape, varying: str) -> None:
        self._first, body = tape.split({varying: True})
        names = list(body.inputs)
        fixed = [index for index, (op, a, _) in enumerate(body.steps) if op == "input" and names[a] != varying]
        self._columns = [(names[body.steps[index][1]], body.steps[index][2]) for index in fixed]
        steps = [("input", 1, b) if op == "input" else (op, a, b) for op, a, b in body.steps]
        for column, index in enumerate(fixed):
            steps[index] = ("input", 0, column)
        self._body = replace(body, inputs={"given": len(fixed), "varying": tape.inputs[varying]}, steps=steps)
        self._unused = {varying: np.zeros(tape.inputs[varying])}

    def prepare(self, states: FloatArray, markov_values: FloatArray) -> FloatArray:
        inputs = {"state": states, "markov": markov_values}
        inputs |= self._first.evaluate(**inputs, **self._unused)
        given = np.empty((len(states), len(self._columns)), order="F")
        for column, (name, element) in enumerate(self._columns):
            given[:, column] = inputs[name][:, element]
        return given

    def __call__(self, given: FloatArray, varying: FloatArray) -> dict[str, FloatArray]:
        return self._body.evaluate(given=given, varying=varying)
