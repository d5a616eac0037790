"""The two rules that refine a grid for the values of discrete choices (Brumm and Scheidegger 2017, section 5)."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import refine_by_surplus


def refine_values(piece: Interpolant, choices: int, options: Options) -> Grid:
    """By the largest of the choices' surpluses or, with "difference", by the least gap between two of them."""
    values = Interpolant.adopt(piece.grid, np.ascontiguousarray(piece.surpluses[:, :choices]))
    return refine_by_surplus(values, replace(options, criterion=_gap) if options.criterion == "difference" else options)


def _gap(values: Interpolant) -> FloatArray:
    return np.min([np.abs(a - b) for a, b in combinations(values.surpluses.T, 2)], axis=0)
