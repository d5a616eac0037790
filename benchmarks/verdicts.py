"""Set the error that a default solve states beside the true one, for random calibrations with exact solutions.

The families are those of the tests. The true error is the mean over the declared box, in the output that is known.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

from common import header, row  # isort: skip

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import exact

FAMILIES = {
    "An asset's price, with disasters and a Markov chain": exact.Claim,
    "A saver at a borrowing limit": exact.Borrower,
    "Bellman: growth with a horizon": exact.Planner,
    "HJB: a saver at a borrowing limit": exact.Spender,
    "HJB: a reflected diffusion, with jumps": exact.Wave,
}


def measured(family: type, seed: int) -> tuple[float, float, float, float]:
    """The true error over the target, the stated error over the true one, the verdict, and seconds."""
    model, started = family.draw(np.random.default_rng(seed)), time.process_time()
    solution = model.solve(verbose=False)
    seconds, verdict = time.process_time() - started, solution.record.verdict
    true = max(errors.mean() for errors in exact.true_errors(model, solution, *exact.queries(model)).values())
    return true / verdict.target, verdict.error / true, solution.accurate, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    header("Model", "Called accurate", "Of those, truly", "Stated over true error: least, median, most", "Seconds")
    for name, family in FAMILIES.items():
        misses, ratios, accurate, seconds = np.array([measured(family, 100 + seed) for seed in range(draws)]).T
        spread = ", ".join(f"{ratio:.2g}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
        row(name, int(accurate.sum()), int(accurate[misses <= 1].sum()), spread, f"{np.median(seconds):.2f}")
