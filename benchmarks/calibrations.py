"""Solve random calibrations of some models with no options, and count how many are accurate.

    python benchmarks/calibrations.py FILE.py ... [--count 100]

Each file's last model is used. Every float parameter is moved at random by up to 10% of itself, or of its distance
from 1 if that is less. So a discount factor stays below 1, and a growth factor above it.
"""

import argparse
import dataclasses
import runpy
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from sparsegrid.solvers import SolveWarning

SPREAD = 0.1


def last_model(path: Path):
    found = runpy.run_path(str(path), run_name="model").values()
    return [each for each in found if isinstance(each, type) and each.__module__ == "model"][-1]()


def moved(model, random: np.random.Generator):
    floats = {name: value for name, value in dataclasses.asdict(model).items() if isinstance(value, float)}
    changes = {
        name: min(abs(value), abs(1 - value)) * random.uniform(-SPREAD, SPREAD) for name, value in floats.items()
    }
    return dataclasses.replace(model, **{name: floats[name] + change for name, change in changes.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--count", type=int, default=100)
    given = parser.parse_args()
    models, outcomes = [last_model(path) for path in given.files], Counter()
    for seed in range(given.count):
        model, started = moved(models[seed % len(models)], np.random.default_rng(seed)), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = model.solve(verbose=False)
            told = any(issubclass(warning.category, SolveWarning) for warning in caught)
            seconds, errors = time.process_time() - started, solution.errors(samples=5000, seed=seed)
        outcome = (
            "accurate" if solution.accurate else "not accurate, and says so" if told else "NOT ACCURATE IN SILENCE"
        )
        outcomes[outcome] += 1
        name = given.files[seed % len(models)].stem
        print(
            f"{seed:3d} {name:24s} {outcome:26s} {seconds:5.1f} s, mean error {errors.mean:.1f} on other states",
            flush=True,
        )
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))


if __name__ == "__main__":
    main()
