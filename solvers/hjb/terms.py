"""The derivatives of V, and the chain rule that gives them from differences along a grid that has states in logs.

With y = log(x - origin) and J = x - origin, the slope is V_x = V_y / J, and the curvature V_xx = (V_yy - V_y) / J^2.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.specification.domain import Domain


class Term(NamedTuple):
    """A derivative of V: "value", "forward", "backward", "central" or "second", and the states that it is taken in."""

    kind: str
    dims: tuple[int, ...] = ()


Terms = Mapping[Term, FloatArray]  # a number for each state, for each of some derivatives

VALUE = Term("value")


class Stretch:
    """At fixed states (q, d)."""

    def __init__(self, domain: Domain, states: FloatArray) -> None:
        self._factors = {dim: states[:, dim] - domain.origins[dim] for dim in np.flatnonzero(domain.logs).tolist()}

    def derivatives(self, differences: Terms) -> Terms:
        found = dict(differences)
        for dim in self._factors:
            if (second := Term("second", (dim, dim))) in found:
                found[second] = found[second] - found[Term("central", (dim,))]
        return self._divided(found)

    def coefficients(self, of_derivatives: Terms) -> Terms:
        """Those of the differences that give the same sum."""
        found = self._divided(of_derivatives)
        for dim in self._factors:
            if (second := Term("second", (dim, dim))) in found:
                found[Term("central", (dim,))] = found.get(Term("central", (dim,)), 0) - found[second]
        return found

    def _divided(self, terms: Terms) -> dict[Term, FloatArray]:
        found = dict(terms)
        for term in terms:
            if factors := [self._factors[dim] for dim in term.dims if dim in self._factors]:
                found[term] = found[term] / math.prod(factors)
        return found
