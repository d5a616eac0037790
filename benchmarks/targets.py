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


def _many_countries(bench: Bench, countries: int) -> Iterator[Check]:
    found = bench.solve(Economy(countries), accuracy=1e-5)
    yield "mean error", "<=", -5, found.mean
    yield "MB", "<=", 1024, found.megabytes


def three_hundred_states(bench: Bench) -> Iterator[Check]:
    linear = [measure(Economy(150), "perturbation", {"order": 1, "logs": logs}) for logs in (False, True)]
    means = [found.mean for found in linear if found]
    found = bench.solve(Economy(150), accuracy=float(f"{10 ** min(means) / 2:.1g}"))
    for form, mean in zip(("levels", "logs"), means, strict=True):
        yield f"mean error over that of linearizing in {form} ({mean:.2f})", "<=", 0.5, 10 ** (found.mean - mean)
    yield "minutes", "<=", 15, found.seconds / 60
    yield "MB", "<=", 4096, found.megabytes


def kinks(bench: Bench) -> Iterator[Check]:
    for countries in (2, 3, 6, 10):
        economy = Economy(countries, irreversible=True)
        found = bench.solve(economy, accuracy=1.5e-4)
        yield "99.9% quantile of the errors", "<=", -2.8, found.largest
        yield "mean error", "<=", -3.8, found.mean
        yield "least investment, up to rounding", ">=", -1e-12, found.least_investment
        if countries < 10:
            yield "points", "<=", 450, found.points


TARGETS: dict[str, Callable[[Bench], Iterator[Check]]] = {
    "10": ten_countries,
    "25": lambda bench: _many_countries(bench, 25),
    "50": lambda bench: _many_countries(bench, 50),
    "150": three_hundred_states,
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
