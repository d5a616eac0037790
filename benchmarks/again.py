"""How long solving again takes, beside a solve with no start, on one core.

    python benchmarks/again.py

The discount factor, or the rate, moves by 1 to 2% of its distance from 1 or 0. Times are of the processor.
"""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from common import header, row  # isort: skip

from calibrations import last_model

from sparsegrid.models import Ramsey, RamseyPlanner

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
CASES = {
    "`Ramsey`, `accuracy=1e-6`": (Ramsey(), "beta", {"accuracy": 1e-6}),
    "`RamseyPlanner`, `accuracy=1e-4`": (RamseyPlanner(), "beta", {"accuracy": 1e-4}),
    "`rbc_labour`": (last_model(GALLERY / "rbc_labour.py"), "beta", {}),
    "`bianchi`": (last_model(GALLERY / "bianchi.py"), "beta", {}),
    "`huggett`": (last_model(GALLERY / "huggett.py"), "rho", {}),
}


def milliseconds(action: Callable[..., Any], **arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return action(**arguments), 1e3 * (time.process_time() - began)


def main() -> None:
    header("Model", "Points", "A solve, ms", "First `at`, ms", "Later ones, ms", "Error", "Error after `at`")
    for title, (model, name, options) in CASES.items():
        model.solve(verbose=False, **options)  # to compile
        solution, solving = milliseconds(model.solve, verbose=False, **options)
        value = getattr(model, name)
        steps = [min(value, 1 - value) * share / 1000 for share in range(10, 21)]
        moved = [milliseconds(solution.at, **{name: value - step}) for step in steps]
        errors = (f"{each.record.verdict.error:.1e}" for each in (solution, moved[-1][0]))
        row(title, solution.points, solving, moved[0][1], median(each for _, each in moved[1:]), *errors)


if __name__ == "__main__":
    main()
