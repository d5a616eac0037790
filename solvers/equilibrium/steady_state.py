"""The deterministic steady state: no shocks, and the Markov variables at their long-run means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape

_FRACTIONS = 0.5 ** np.arange(30)[:, None]


@dataclass(frozen=True, eq=False)
class SteadyState:
    state: FloatArray
    unknowns: FloatArray


def deterministic_residuals(space: StateSpace, tapes: Mapping[str, Tape]) -> Callable[..., FloatArray]:
    """The transition and the equations without shocks, as a function of rows (state, unknowns) today and tomorrow."""
    dimensions, fixed = len(space.states), _without_shocks(space)

    def residuals(today: FloatArray, tomorrow: FloatArray) -> FloatArray:
        now, then = (
            {"state": row[:, :dimensions], "unknown": row[:, dimensions:]} | fixed for row in (today, tomorrow)
        )
        bounds, x = tapes["unknowns"].evaluate(**now), now["unknown"]
        equations = tapes["equations"].evaluate(**now, expected=tapes["expected"].evaluate(**then)["value"])
        drift = tapes["transition"].evaluate(**now)["value"] - then["state"]
        return np.hstack([drift, np.clip(equations["value"], x - bounds["upper"], x - bounds["lower"])])

    return residuals


def _without_shocks(space: StateSpace) -> dict[str, FloatArray]:
    markov = space.chain.stationary() @ space.chain.table
    markov[0] = np.round(markov[0])
    return {"markov": markov, "next_markov": markov, "shock": space.shocks.mean}


def find_steady_state(space: StateSpace, tapes: Mapping[str, Tape]) -> SteadyState | None:
    """Search from the centre of the box. None if none is found; if there are many, one near the centre."""
    dimensions, fixed, residuals = len(space.states), _without_shocks(space), deterministic_residuals(space, tapes)
    declared = {name: row[0] for name, row in tapes["unknowns"].evaluate(state=space.centre, **fixed).items()}
    lower, upper = declared["lower"], declared["upper"]
    with np.errstate(all="ignore"):
        for size in (1.0, 0.1, 0.01, 10.0, 0.0) if np.isnan(declared["guess"]).any() else (0.0,):
            inside = np.where(np.isfinite(lower), lower + size, np.where(np.isfinite(upper), upper - size, size))
            inside = np.where(np.isfinite(upper - lower), lower + (upper - lower) * size / (1 + size), inside)
            start = np.concatenate([space.centre, np.where(np.isnan(declared["guess"]), inside, declared["guess"])])
            if (root := _newton(lambda rows: residuals(rows, rows), start)) is not None:
                return SteadyState(root[:dimensions], root[dimensions:])
    return None


def _newton(residuals: Callable[[FloatArray], FloatArray], at: FloatArray) -> FloatArray | None:
    """Damped least-squares steps. All differences, and all step lengths, are tried in one call each."""
    for _ in range(60):
        shifts = 1e-7 * (np.abs(at) + 1e-2)
        values = residuals(np.vstack([at, at + np.diag(shifts)]))
        if not np.isfinite(values).all():
            return None
        if np.abs(values[0]).max() < 1e-10:
            return at
        inverse = np.linalg.pinv((values[1:] - values[0]).T / shifts, rcond=1e-10)
        step = -inverse @ values[0]
        trials = at + _FRACTIONS * step
        next_lengths = np.linalg.norm(residuals(trials) @ inverse.T, axis=1)
        shorter = np.flatnonzero(next_lengths < (1 - _FRACTIONS[:, 0] / 4) * np.linalg.norm(step))
        if not len(shorter):
            return None
        at = trials[shorter[0]]
    return None
