"""What `accuracy=` is meant to achieve in the IRBC model. Prints each target beside its measurement.

Errors are in log10, by `irbc_errors`. Times include compiling. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from common import CORES, header, row  # isort: skip

from irbc_errors import Economy
from irbc_runs import Outcome, measure

Check = tuple[str, str, float, float]  # what is measured, "<=" or ">=", the target, and the measurement
CALIBRATIONS: list[dict[str, float]] = [{}, {"phi": 2.0, "rho": 0.9}, {"beta": 0.96, "delta": 0.06, "zeta": 0.3}]


class Bench:
    def __init__(self, threads: int, cpu: bool) -> None:
        self._threads, self._cpu = threads, cpu

    def solve(self, economy: Economy, seeds: int = 1, **options: Any) -> Outcome:
        found = measure(economy, "sparsegrid", options, self._threads, seeds)
        assert found is not None
        found = found._replace(seconds=found.cpu_seconds) if self._cpu else found
        said = ", ".join(f"{name}={value}" for name, value in options.items())
        costs = f"{found.points:,} points, {found.errors}, {found.seconds:.1f} s, {found.megabytes} MB"
        remarks = ", solving at each query" * found.solves_at_query + ", NOT CONVERGED" * (not found.converged)
        row(f"{economy.countries} countries, {said}", "", costs + remarks, "")
        return found


def ten_countries(bench: Bench) -> Iterator[Check]:
    for calibration in CALIBRATIONS:
        found = bench.solve(replace(Economy(10), **calibration), seeds=5, accuracy=2e-6)
        about = ", ".join(f"{name}={value}" for name, value in calibration.items()) or "the paper's calibration"
        yield f"largest error, {about}", "<=", -4, found.largest
        yield f"mean error, {about}", "<=", -5.5, found.mean


def against_dynare(bench: Bench) -> Iterator[Check]:
    for countries in (25, 40):
        found = bench.solve(Economy(countries), accuracy=6e-6)
        theirs = measure(Economy(countries), "perturbation", {"order": 2, "logs": True})
        assert theirs is not None
        yield (
            f"mean error, less that of Dynare's second order ({theirs.mean:.2f})",
            "<=",
            0.05,
            found.mean - theirs.mean,
        )
        yield f"time, over Dynare's ({theirs.seconds:.2f} s)", "<=", 1, found.seconds / theirs.seconds


def _many_countries(bench: Bench, countries: int, accuracy: float, mean: float) -> Iterator[Check]:
    found = bench.solve(Economy(countries), accuracy=accuracy)
    yield "mean error", "<=", mean, found.mean
    yield "accurate", ">=", 1, found.accurate
    yield "MB", "<=", 4096, found.megabytes


def kinks(bench: Bench) -> Iterator[Check]:
    for countries in (6, 10, 14, 25):
        found = bench.solve(Economy(countries, irreversible=True))
        yield "99.9% quantile of the errors", "<=", -2.8, found.largest
        yield "mean error", "<=", -3.8, found.mean
        yield "accurate", ">=", 1, found.accurate
        yield "least investment, up to rounding", ">=", -1e-12, found.least_investment


TARGETS: dict[str, Callable[[Bench], Iterator[Check]]] = {
    "10": ten_countries,
    "dynare": against_dynare,
    "75": lambda bench: _many_countries(bench, 75, 1e-5, -6),
    "250": lambda bench: _many_countries(bench, 250, 2e-5, -5.8),
    "kinks": kinks,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--threads", type=int, default=CORES)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a machine that has other work")
    given = parser.parse_args()
    bench, missed = Bench(given.threads, given.cpu), 0
    header("what", "target", "measured", "")
    for name in given.only:
        for what, relation, target, measured in TARGETS[name](bench):
            met = measured <= target if relation == "<=" else measured >= target
            row(
                what,
                f"{'at most' if relation == '<=' else 'at least'} {target:g}",
                measured,
                "met" if met else "MISSED",
            )
            missed += not met
    sys.exit(missed > 0)
