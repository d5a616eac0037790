"""Where a choice is ruled out, by the model's own formulas: between a grid's points, no interpolant can tell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.bellman.units import Units
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import differentiate
from sparsegrid.solvers.tracing.traced import Recorder

ROUNDING = 1e-12  # of a slack's usual size


def is_allowed(
    model: Specification, units: Sequence[Units], recorder: Recorder, s: dict[str, Any], index: int, x: Any = None
) -> Any:
    """False where the bounds cross, a linear constraint cannot be met within them, or the reward is -inf or NaN.

    A reward that depends on the controls is looked at only if they are given, as `x`.
    """
    payoff, bounds = model.tapes[f"payoff{index}"], recorder.replay(model.tapes[f"controls{index}"], **s)
    ends = list(zip(bounds["lower"], bounds["upper"], strict=True))
    tests = [lower <= upper for lower, upper in ends]
    start = [np.minimum(np.maximum(0.0, lower), upper) for lower, upper in ends]
    paid = recorder.replay(payoff, **s, unknown=start if x is None else x)
    if x is not None or not payoff.depends("reward", "unknown")[0]:
        tests.append(paid["reward"][0] > -np.inf)
    if len(paid["slack"]):
        tape, [(rows, columns)] = differentiate(payoff, [("slack", "unknown")])
        slopes, curved = recorder.replay(tape, **s, unknown=start)["slopes0"], tape.depends("slopes0", "unknown")
        margins = ROUNDING * units[index].slacks
        for row, equal in enumerate(model.settings["equalities"][index]):
            own = np.flatnonzero(rows == row)
            if curved[own].any():
                continue
            least = most = paid["slack"][row]
            for slope, column in zip(slopes[own], columns[own], strict=True):
                first, second = (slope * (end - (start if x is None else x)[column]) for end in ends[column])
                least, most = least + np.minimum(first, second), most + np.maximum(first, second)
            tests += [np.logical_not(most < -margins[row]), *([np.logical_not(least > margins[row])] if equal else [])]
    return reduce(np.logical_and, tests, True)
