"""Aiyagari's equilibrium and a tax reform's transition, beside sequence-jacobian, on one core.

The reference is ../shared/data/aiyagari.json. The peer gets the smallest grid on which it is as accurate as we are.
Times are of the processor, and leave out compiling. It needs `pip install sequence-jacobian numba`.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from common import header, row  # isort: skip

import numpy as np
import sequence_jacobian as sj
from scipy.optimize import brentq
from sequence_jacobian.hetblocks.hh_sim import hh

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Solution, Unknown, clear_path, stationary_distribution

DATA = json.loads((Path(__file__).parents[2] / "shared" / "data" / "aiyagari.json").read_text())
PERIODS, BRACKET, TOL = 300, (7.1, 8.2), 1e-5
GRID = {"level": 7, "degree": 3, "log_scale": {"a": -0.5}, "tol": 1e-7, "verbose": False}
PEER_POINTS = (100, 150, 200, 300, 400, 500, 700, 1000, 1500, 2000)


@dataclass(frozen=True)
class Household(EquilibriumModel):
    r: float = 0.0
    w: float = 1.0
    transfer: float = 0.0

    def states(self):
        return {"a": (0, 200)}

    def markov(self):
        return MarkovChain(DATA["matrix"], e=DATA["earnings"])

    def cash(self, s):
        return (1 + self.r) * s.a + self.w * s.e + self.transfer

    def unknowns(self, s):
        return {"a_next": Unknown(0.9 * s.a, lower=0, upper=self.cash(s))}

    def transition(self, s, x, e):
        return {"a": x.a_next}

    def expected(self, s, x):
        return {"marginal": (1 + self.r) * (self.cash(s) - x.a_next) ** -3}

    def equations(self, s, x, E):
        return {"a_next": 1 - 0.96 * E.marginal * (self.cash(s) - x.a_next) ** 3}


def prices(capital: Any, tax: float) -> dict[str, Any]:
    r = 0.36 * capital**-0.64 - 0.08
    return {"r": (1 - tax) * r, "w": 0.64 * capital**0.36, "transfer": tax * r * capital}


def our_equilibrium(tax: float) -> tuple[float, Solution]:
    solution = distribution = None

    def excess(capital: float) -> float:
        nonlocal solution, distribution
        given = prices(capital, tax)
        solution = Household(**given).solve(**GRID) if solution is None else solution.at(**given)
        distribution = stationary_distribution(solution, distribution)
        return distribution.mean("a") - capital

    return brentq(excess, *BRACKET, xtol=TOL), solution


def our_transition(start: Any, final: Solution, capital: float) -> Any:
    final.__dict__.pop("_datings", None)  # so that each run traces again

    def excess(path: Any) -> Any:
        return final.transition_path(prices(path, DATA["tax"]), start=start).mean("a") - path

    return clear_path(excess, np.full(PERIODS, capital))


def income(w, transfer, e_grid):
    y = w * e_grid + transfer
    return y


@sj.simple
def firm(K, tax):
    r = (1 - tax) * (0.36 * K**-0.64 - 0.08)
    w = 0.64 * K**0.36
    transfer = tax * (0.36 * K**-0.64 - 0.08) * K
    return r, w, transfer


@sj.simple
def market(A, K):
    excess = A(-1) - K
    return excess


PEER = sj.create_model([hh.add_hetinputs([income]), firm, market])


def peer_equilibrium(points: int, tax: float) -> Any:
    known = {"a_grid": sj.grids.asset_grid(0, 200, points), "e_grid": np.array(DATA["earnings"]), "tax": tax}
    known |= {"Pi": np.array(DATA["matrix"]), "beta": 0.96, "eis": 1 / 3}
    return PEER.solve_steady_state(known, {"K": BRACKET}, ["excess"], solver="brentq", ttol=TOL, ctol=1e-2)


def peer_transition(before: Any, after: Any) -> Any:
    found = PEER.solve_impulse_nonlinear(
        after, ["K"], ["excess"], {"tax": np.zeros(PERIODS)}, ss_initial=before, verbose=False, tol=1e-6
    )
    return after["K"] + found["K"]


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    times = []
    for _ in range(4):
        began = time.process_time()
        found = action()
        times.append(time.process_time() - began)
    return found, min(times)


def error(found: Any, reference: Any) -> float:
    return float(np.abs(np.ravel(found)[: np.size(reference)] / reference - 1).max())


def main() -> None:
    taxes, capitals = (0, DATA["tax"]), [DATA[when]["capital"] for when in ("before", "after")]
    ((before, old), (after, new)), seconds = timed(lambda: [our_equilibrium(tax) for tax in taxes])
    start = stationary_distribution(old)
    path, path_seconds = timed(lambda: our_transition(start, new, after))
    ours = {
        "two equilibria": (error([before, after], capitals), seconds),
        "transition": (error(path, DATA["capital_path"]), path_seconds),
    }
    header("Task", "Our error", "Seconds", "Peer's points", "Its error", "Seconds", "Its time over ours")
    for points in PEER_POINTS:
        states, seconds = timed(lambda points=points: [peer_equilibrium(points, tax) for tax in taxes])
        path, path_seconds = timed(lambda states=states: peer_transition(*states))
        theirs = {
            "two equilibria": (error([s["K"] for s in states], capitals), seconds),
            "transition": (error(path, DATA["capital_path"]), path_seconds),
        }
        for task in [task for task in ours if theirs[task][0] <= ours[task][0] or points == PEER_POINTS[-1]]:
            row(task, *ours[task], points, *theirs[task], theirs[task][1] / ours.pop(task)[1])
        if not ours:
            return


if __name__ == "__main__":
    main()
