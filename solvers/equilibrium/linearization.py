"""The first-order solution around the steady state, as a start for time iteration."""

from collections.abc import Mapping

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.steady_state import SteadyState, deterministic_residuals
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape


def policy_slopes(space: StateSpace, tapes: Mapping[str, Tape], steady: SteadyState) -> FloatArray | None:
    """d unknowns / d states, (n, d), by Klein's (2000) method. None unless there is exactly one stable solution."""
    from scipy.linalg import ordqz

    dimensions = len(space.states)
    at = np.concatenate([steady.state, steady.unknowns])
    shifts = 1e-7 * (np.abs(at) + 1e-2)
    moved, fixed = at + np.diag(shifts), np.tile(at, (len(at), 1))
    values = deterministic_residuals(space, tapes)(np.vstack([at, moved, fixed]), np.vstack([at, fixed, moved]))
    by_today, by_tomorrow = (part.T / shifts for part in np.split(values[1:] - values[0], 2))
    try:
        _, _, alpha, beta, _, basis = ordqz(-by_today, by_tomorrow, sort="iuc")
        if np.count_nonzero(np.abs(alpha) < np.abs(beta)) != dimensions:
            return None
        return np.linalg.solve(basis[:dimensions, :dimensions].T, basis[dimensions:, :dimensions].T).T
    except ValueError:  # not finite, or singular
        return None
