"""Time against error in the IRBC model: one figure for reversible investment, which is smooth, and one for kinks.

Every method gets one core, and its time is CPU time. Ours includes compiling the model. Each line stops at the first
solve that takes longer than the limit.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

from common import header, row  # isort: skip

from irbc_errors import Economy
from irbc_runs import Outcome, measure
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

ROOT = Path(__file__).resolve().parents[1]
KEPT = ROOT / "build" / "time_against_error.json"
TICK = 1e-3  # seconds; the clock may report a shorter time as 0
COUNTRIES = {"smooth": (2, 10, 25), "kinked": (2, 6, 10)}


class Line(NamedTuple):
    label: str
    colour: str
    method: str
    smooth: list[dict[str, Any]]  # the options of each solve, from the cheapest on
    kinked: list[dict[str, Any]]


def _levels(*levels: int, **options: Any) -> list[dict[str, Any]]:
    return [{"level": level, **options} for level in levels]


def _accuracies(*targets: float) -> list[dict[str, Any]]:
    return [{"accuracy": target} for target in targets]


_FIRST, _SECOND = ([{"order": order, "logs": logs} for logs in (False, True)] for order in (1, 2))
_ADAPTIVE = [{"criterion": "error", "max_points": points, "level": 3, "max_level": 16} for points in (1000, 2500)]
_HANDBOOK = [*_levels(2, 3, refinements=0), *_levels(3, refinements=1)]
_DDSG = [*_levels(4, order=1), *_levels(4, order=2)]
LINES = {
    "linear": Line("First-order perturbation, NumPy", "#777777", "perturbation", _FIRST, _FIRST),
    "dynare": Line("Second-order perturbation, Dynare", "#000000", "perturbation", _SECOND, _SECOND),
    "handbook": Line("The authors' handbook code", "#D55E00", "handbook", _HANDBOOK, _HANDBOOK),
    "ddsg": Line("The authors' DDSG code", "#E69F00", "ddsg", _DDSG, _DDSG),
    "grids": Line(
        "sparsegrid, on the paper's grids",
        "#009E73",
        "sparsegrid",
        _levels(2, 3, 4, 5, degree=1),
        [*_levels(2, 3), *_ADAPTIVE],
    ),
    "resolve": Line("The same, with resolve", "#009E73", "sparsegrid", [], _levels(2, 3, 4, resolve=True)),
    "accuracy": Line(
        "sparsegrid, by accuracy=",
        "#0072B2",
        "sparsegrid",
        _accuracies(1e-4, 1e-5, 2e-6, 2e-7),
        _accuracies(1e-3, 3e-4, 1.5e-4, 5e-5),
    ),
}
Results = dict[str, list[list[Any]]]  # for "kind countries line", the fields of each Outcome


def run_line(kind: str, countries: int, name: str, given: argparse.Namespace) -> list[Outcome]:
    line, economy, outcomes = LINES[name], Economy(countries, irreversible=kind == "kinked"), []
    theirs = line.method in ("handbook", "ddsg")
    for options in getattr(line, kind):
        place = {"clones": str(given.authors.resolve())} if theirs else {}
        python = given.authors_python if theirs else sys.executable
        found = measure(economy, line.method, options | place, python=python, limit=given.limit)
        about = (kind, countries, line.label, ", ".join(f"{key}={value}" for key, value in options.items()))
        if found is None or not found.converged:
            row(*about, "", "", "not converged" if found else f"over {given.limit}", "")
            break
        row(*about, found.points or "", found.errors, found.cpu_seconds, "yes" if found.solves_at_query else "")
        outcomes.append(found)
    if line.method == "perturbation":  # in levels or in logs, whichever is better
        return [min(outcomes, key=lambda found: found.mean)]
    return outcomes


def draw(kind: str, results: Results) -> Figure:
    figure, legend = Figure(figsize=(10, 4.6), layout="constrained"), {}
    sizes = [n for n in COUNTRIES[kind] if f"{kind} {n} accuracy" in results] or COUNTRIES[kind]
    panels = figure.subplots(1, len(sizes), sharex=True, sharey=True, squeeze=False)[0]
    for panel, countries in zip(panels, sizes, strict=True):
        for name, line in LINES.items():
            outcomes = [Outcome(*fields) for fields in results.get(f"{kind} {countries} {name}", [])]
            for at_query in sorted({found.solves_at_query for found in outcomes}):
                places = [
                    (max(found.cpu_seconds, TICK), 10**found.mean)
                    for found in outcomes
                    if found.solves_at_query == at_query
                ]
                style = {"linestyle": "--", "markerfacecolor": "white"} if at_query else {}
                drawn = panel.loglog(*zip(*places, strict=True), marker="o", color=line.colour, **style)
                legend[line.label + (" (solves at each query)" if at_query else "")] = drawn[0]
        panel.set(title=f"{countries} countries, {2 * countries} states", xlabel="Seconds on one core")
        panel.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"Mean error {'along a simulation' if kind == 'smooth' else 'over the box'}")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=LINES, help="measure these lines again, and keep the others")
    parser.add_argument("--kind", choices=COUNTRIES, help="only this figure")
    parser.add_argument("--countries", type=int, help="only this panel")
    parser.add_argument("--limit", type=int, default=120, help="seconds for one solve (default: 120)")
    parser.add_argument("--authors", type=Path, help="the folder with clones of their codes: see irbc_authors.py")
    parser.add_argument("--authors-python", default=sys.executable, help="one that has what those codes need")
    return parser.parse_args()


if __name__ == "__main__":
    given = _arguments()
    results: Results = json.loads(KEPT.read_text()) if given.only is not None and KEPT.exists() else {}
    missing = {} if shutil.which("octave-cli") else {"dynare": "Octave and Dynare"}
    missing |= {} if given.authors else dict.fromkeys(["handbook", "ddsg"], "--authors")
    names = list(LINES) if given.only is None else given.only
    for name in filter(missing.__contains__, names):
        print(f"{LINES[name].label} is left out: it needs {missing[name]}.")
    KEPT.parent.mkdir(exist_ok=True)
    header("model", "countries", "method", "options", "points", "errors", "seconds", "solves at each query")
    for kind in [given.kind] if given.kind else COUNTRIES:
        for countries in [given.countries] if given.countries else COUNTRIES[kind]:
            for name in (name for name in names if name not in missing):
                results[f"{kind} {countries} {name}"] = [
                    list(found) for found in run_line(kind, countries, name, given)
                ]
                KEPT.write_text(json.dumps(results))
        draw(kind, results).savefig(KEPT.parent / f"time-against-error-{kind}.png", dpi=110)
