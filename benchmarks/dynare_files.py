"""Read and solve public Dynare files, against Dynare's own results.

    git clone https://github.com/JohannesPfeifer/DSGE_mod FOLDER && git -C FOLDER checkout 26c21f7
    python benchmarks/dynare_files.py FOLDER REFERENCE.json [--solve] [--only NAME ...]

The reference holds, for each file, its "path" in the folder and Dynare's "shock_std", "steady_state", first-order "std"
and "second_order_mean". With --solve, the shocks are scaled to at most 1%. Then they are shrunk by --shrink, and the
mean's distance from the steady state is set against Dynare's, which shrinks with the variance.
"""

import argparse
import json
import math
import time
import warnings
from pathlib import Path

import numpy as np

from sparsegrid.solvers import ModelError, read_dynare
from sparsegrid.solvers.dynare.report import summary

TOLERANCE = 1e-4


def misfit(found: dict[str, float], expected: dict[str, float | None]) -> float:
    """The largest relative difference. Dynare's zeros are rounding errors, and it gives no number for a unit root."""
    return max(
        (0.0 if math.isnan(found[name]) else math.inf)
        if value is None
        else np.nan_to_num(abs(found[name] - value) / max(abs(value), 1e-5), nan=math.inf)
        for name, value in expected.items()
    )


def risk_misfit(solution, reference: dict, scale: float) -> float:
    """The distance between two vectors of risk corrections, each over its variable's spread, as a share of Dynare's."""
    moments = solution.compare_linear(1, paths=2000).moments
    ours = dict(zip(moments["variable"].tolist(), moments["mean"] - moments["steady_state"], strict=True))
    means, steady, std = (reference[key] for key in ("second_order_mean", "steady_state", "std"))
    names = [name for name in means if means[name] is not None and (std[name] or 0) > 1e-8]
    theirs = np.array([(means[name] - steady[name]) * scale**2 / std[name] for name in names])
    return float(np.linalg.norm([ours[name] / std[name] for name in names] - theirs) / np.linalg.norm(theirs))


def solved(path: Path, reference: dict, shrink: list[float]) -> tuple[bool, str]:
    scale, started = min(1.0, 0.01 / max(reference["shock_std"].values())), time.process_time()
    solution = read_dynare(path, shock_scale=scale).solve(verbose=False)
    verdict, seconds = solution.record.verdict, time.process_time() - started
    text = f"{len(solution.state_names)} states, {solution.points:,} points, {seconds:.1f} s, "
    if not solution.accurate:
        return False, text + (verdict.describe() if verdict else solution.record.message)
    text += f"error {verdict.error:.0e}, risk correction off by {risk_misfit(solution, reference, scale):.1%}"
    for factor in shrink:
        model = read_dynare(path, shock_scale=scale * factor)
        smaller = model.solve(verbose=False)
        text += f"; at {factor:g} of the shocks, {risk_misfit(smaller, reference, scale * factor):.1%}"
    return True, text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("reference", type=Path)
    parser.add_argument("--solve", action="store_true")
    parser.add_argument("--shrink", type=float, nargs="+", default=[], metavar="FACTOR")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # each line gives the verdict
    references = json.loads(given.reference.read_text())
    names, matched, accurate = given.only or list(references), 0, 0
    for name in names:
        reference, parts = references[name], []
        try:
            found = summary(read_dynare(path := given.folder / reference["path"]).reading)
            worst = max(misfit(found[key], reference[key]) for key in ("steady_state", "std"))
            matched += worst < TOLERANCE
            parts.append(f"off by {worst:.0e}")
            if given.solve:
                is_accurate, text = solved(path, reference, given.shrink)
                accurate += is_accurate
                parts.append(text)
        except ModelError as error:
            parts.append(f"refused: {str(error).removeprefix(f'{path}: ')}")
        print(f"{name:<30}", " | ".join(parts), flush=True)
    print(f"{matched} of {len(names)} match Dynare" + (f", and {accurate} solve accurately" if given.solve else ""))


if __name__ == "__main__":
    main()
