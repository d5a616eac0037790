"""Every IRBC table of Brumm and Scheidegger (2017) and of the 2019 lecture, with our results beside theirs.

Errors are log10 of the maximum and of the mean. In the reversible model they are taken along simulations, and the
maximum is the median over five seeds. In the irreversible one they are taken over the box, and the "maximum" is the
99.9% quantile. Each row runs in its own process, so its time includes compiling, and its memory is its own.
Perturbation is in its better form: in logs along simulations, and in levels over the box.
"""

import argparse
import sys
from typing import Any, NamedTuple

from common import CORES, errors, header, row  # isort: skip

from irbc_errors import Economy
from irbc_runs import measure


class Row(NamedTuple):
    dimensions: int
    options: dict[str, Any]
    points: int  # these three are the source's
    largest: float
    mean: float


def by_errors(points: int) -> dict[str, Any]:
    return {"criterion": "error", "max_points": points, "level": 2 if points < 100 else 3, "max_level": 16}


REVERSIBLE = {
    f"d{d}-level{level}": Row(d, {"level": level}, *published)
    for d, level, *published in [
        (4, 3, 41, -2.95, -3.18), (12, 3, 313, -2.81, -3.27), (20, 3, 841, -2.93, -3.30), (50, 3, 5101, -2.64, -3.33),
        (100, 3, 20201, -2.79, -3.33), (4, 4, 137, -3.04, -3.65), (12, 4, 2649, -3.04, -3.83),
        (20, 4, 11561, -3.00, -3.73),
    ]
} | {"d50-adaptive": Row(50, {"level": 3, "refine": 1e-3, "max_level": 5}, 12551, -2.91, -3.79)}  # fmt: skip
REGULAR = [(3, 41, -1.87, -2.82), (5, 401, -2.11, -3.34), (7, 2929, -2.32, -3.57), (9, 18945, -2.54, -3.83)]
ADAPTIVE = [(129, -2.12, -3.06), (245, -2.23, -3.12), (559, -2.42, -3.22), (2346, -2.68, -3.63), (12437, -2.80, -3.87)]
LECTURE = [
    (6, 684, -2.26, -2.73), (8, 931, -2.02, -2.66), (10, 2790, -1.97, -2.54), (12, 4239, -1.81, -2.48),
    (16, 8569, -1.94, -2.36), (20, 9098, -1.96, -2.35),
]  # fmt: skip
OURS = {6: 2500, 8: 931, 10: 1500, 12: 1500, 16: 2000, 20: 2500}  # points for the lecture's rows
IRREVERSIBLE = {
    **{f"table4-level{level}": Row(4, {"level": level}, *published) for level, *published in REGULAR},
    **{f"table5-{published[0]}": Row(4, by_errors(published[0]), *published) for published in ADAPTIVE},
    **{f"lecture-d{d}": Row(d, by_errors(OURS[d]), *published) for d, *published in LECTURE},
}


def run(name: str, threads: int, degree: int | None) -> bool:
    kinked, case = name in IRREVERSIBLE, (REVERSIBLE | IRREVERSIBLE)[name]
    economy = Economy(case.dimensions // 2, irreversible=kinked)
    options, seeds = case.options | ({"degree": degree} if degree else {}), 1 if kinked else 5
    ours = measure(economy, "sparsegrid", options, threads, seeds)
    linear = measure(economy, "perturbation", {"order": 1, "logs": not kinked}, seeds=seeds)
    assert ours and linear
    published = errors((case.largest, case.mean))
    row(name, ours.points, ours.errors, case.points, published, linear.errors, ours.seconds, ours.megabytes)
    return ours.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row", nargs="+", choices=[*REVERSIBLE, *IRREVERSIBLE], help="only these")
    parser.add_argument("--threads", type=int, default=CORES)
    parser.add_argument("--degree", type=int, help="in place of the model's default")
    given = parser.parse_args()
    header("row", "points", "errors", "their points", "their errors", "first-order perturbation", "seconds", "MB")
    converged = [run(name, given.threads, given.degree) for name in given.row or [*REVERSIBLE, *IRREVERSIBLE]]
    sys.exit(not all(converged))
