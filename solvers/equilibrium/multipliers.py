"""Put a multiplier exactly on its bound where its constraint is slack.

An interpolant rounds off the kink at which a constraint begins to bind, and ripples beyond it. So a multiplier m and
its slack g may both be positive. If w is the rise in m that makes g one unit larger, then m - w g is smooth across the
kink: it is the multiplier on one side, and negative on the other. Its sign tells the side.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.equilibrium.storing import bounded_sides
from sparsegrid.solvers.specification.specification import Specification


class Multipliers:
    """The unknowns that have a bound, but neither enter their own equation nor move a state or an expectation."""

    def __init__(self, specification: Specification) -> None:
        tapes, equations = specification.tapes, specification.tapes["equations"]
        own = np.eye(len(specification.variables["unknown"]), dtype=bool)
        moves = tapes["transition"].uses("unknown")
        if "next_state" in tapes["expected"].inputs:  # else its unknowns are tomorrow's
            moves = moves | tapes["expected"].uses("unknown")
        bounded = np.flatnonzero(bounded_sides(specification).any(axis=0) & ~moves)
        self.columns = [int(i) for i in bounded if not equations.moved_by("value", {"unknown": own[i]})[i]]
        slacks = {"value": [equations.outputs["value"][i] for i in self.columns]}
        self._slacks = replace(equations, outputs=slacks).select("value")
        self._bounds = tapes["unknowns"].select("lower", "upper")
        self.look_ahead = bool(self._slacks.uses("expected").any())  # whether a slack holds an expectation

    def weights(self, jacobians: FloatArray) -> FloatArray:
        """Each w, from the equations' slopes (q, n, n) at some states. The other unknowns keep to their equations."""
        own, slopes = self.columns, jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
        free = np.setdiff1d(np.arange(jacobians.shape[1]), own)
        by_free, by_own = slopes[:, :, free], slopes[:, :, own]
        scales = np.abs(by_free[:, free]).max(axis=2, keepdims=True, initial=1e-300)
        moves = np.linalg.pinv(by_free[:, free] / scales) @ (by_own[:, free] / scales)
        rises = np.abs((by_own[:, own] - by_free[:, own] @ moves).diagonal(axis1=1, axis2=2))
        typical = np.median(rises, axis=0) if len(rises) else np.zeros(len(own))
        return np.divide(1, typical, out=np.zeros(len(own)), where=typical > 0)

    def are_active(self, inputs: Mapping[str, FloatArray]) -> BoolArray:
        """For each row of the equations' inputs, whether any is off its bounds."""
        bounds, x = self._bounds.evaluate(**inputs), inputs["unknown"]
        return np.logical_or.reduce(((bounds["lower"] < x) & (x < bounds["upper"]))[:, self.columns], axis=1)

    def settled(self, inputs: Mapping[str, FloatArray], weights: FloatArray) -> FloatArray:
        """Their values at those rows."""
        bounds, found = self._bounds.evaluate(**inputs), inputs["unknown"][:, self.columns]
        lower, upper = (bounds[side][:, self.columns] for side in ("lower", "upper"))
        with np.errstate(invalid="ignore"):
            signed = found - weights * self._slacks.evaluate(**inputs)["value"]
        return np.where(signed < lower, lower, np.where(signed > upper, upper, found))
