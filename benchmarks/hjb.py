"""Each HJB model beside the smallest uniform grid that is as accurate, on one core; and Krusell-Smith at full size.

Accuracy is the largest error in V at the reference points of ../shared/data/continuous_time.json.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

from common import CORES, best_time, header, row, timed  # isort: skip

import numpy as np
import uniform_hjb

from sparsegrid.models import BUILT_IN, KrusellSmith

# For each model: our threshold, and the uniform grid's proportions, with the most points where V bends most.
CASES = {
    "ct_growth": (1e-2, (4, 1)),
    "aiyagari": (3e-3, (8, 1)),
    "capital_tax": (3e-3, (8, 1)),
    "optimal_stopping": (1e-3, (1,)),
    "life_cycle": (3e-2, (8, 1, 4)),
}
LONGEST = 30.0  # seconds of a uniform solve, after which no finer one is tried


def compare(case: dict[str, Any], marching: bool = False) -> None:
    model, (refine, shape), exact = BUILT_IN[case["model"]](), CASES[case["model"]], case["values"]["value"]
    solution = model.solve(refine=refine, verbose=False)
    ours, error = (
        best_time(lambda: model.solve(refine=refine, verbose=False), 1.0),
        float(np.abs(solution(case["points"])[:, 0] - exact).max()),
    )
    for size in 4 * 2 ** (np.arange(60) / len(shape) / 1.5):
        counts = [int(share * size) + 1 for share in shape]
        value, seconds = timed(lambda counts=counts: uniform_hjb.solve(model, counts, marching))
        if (gap := float(np.abs(value(case["points"]) - exact).max())) <= error or seconds > LONGEST:
            break
    name = case["model"] + (", marching in age" if marching else "")
    row(
        name,
        error,
        solution.points,
        ours,
        gap,
        " × ".join(map(str, counts)),
        seconds,
        math.prod(counts) / solution.points,
        seconds / ours,
    )


if __name__ == "__main__":
    if sys.argv[1:] != ["krusell_smith"]:
        header(
            "model", "error", "points", "seconds", "uniform: error", "grid", "seconds", "ratio of points", "of seconds"
        )
        for each in json.loads((Path(__file__).resolve().parents[2] / "shared/data/continuous_time.json").read_text())[
            "cases"
        ]:
            compare(each)
            if each["model"] == "life_cycle":
                compare(each, marching=True)
    solved, taken = timed(lambda: KrusellSmith().solve(threads=CORES, verbose=False))
    header("krusell_smith: points", "r", "Den Haan error, %: largest", "mean", "seconds")
    row(solved.points, f"{solved.r:.5f}", solved.den_haan_max, solved.den_haan_mean, taken)
