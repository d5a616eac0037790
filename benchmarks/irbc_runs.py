"""Solve the IRBC model once, by any method, in a process of its own, and judge the policy by `irbc_errors`.

The process starts with no compiled model, so compiling counts. Its clock starts once the libraries are imported.
"""

import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from common import errors  # isort: skip

from irbc_errors import Economy, Policy, judge


class Outcome(NamedTuple):
    seconds: float  # on the wall clock
    cpu_seconds: float  # of all threads, and of the compiler
    compiler_seconds: float
    megabytes: int
    largest: float
    mean: float
    least_investment: float
    points: int = 0
    converged: bool = True
    accurate: bool = False
    solves_at_query: bool = False

    @property
    def errors(self) -> str:
        return errors((self.largest, self.mean))


def measure(
    economy: Economy,
    method: str,
    options: dict[str, Any],
    threads: int = 1,
    seeds: int = 1,
    python: str = sys.executable,
    limit: int | None = None,
) -> Outcome | None:
    """None if the solve takes more than `limit` seconds of CPU. `python` may have what a peer needs."""
    request = json.dumps([asdict(economy), method, options, threads, seeds, limit])
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"SPARSEGRID_CACHE": folder}
        done = subprocess.run([python, __file__, request], cwd=folder, env=environment, stdout=subprocess.PIPE)
    if done.returncode == -signal.SIGPROF:
        return None
    done.check_returncode()
    return Outcome(**json.loads(done.stdout.splitlines()[-1]))


Solve = Callable[[], tuple[Policy, dict[str, Any]]]


def _ours(economy: Economy, threads: int, resolve: bool = False, **options: Any) -> Solve:
    import sparsegrid
    from sparsegrid.models import IRBC

    def solve() -> tuple[Policy, dict[str, Any]]:
        solution = IRBC(**asdict(economy)).solve(threads=threads, verbose=False, **options)
        at_query = resolve or solution.record.options.get("interpolate") == "expectation"

        def policy(states: Any) -> Any:
            with sparsegrid.use_threads(threads):
                return solution.resolve(states) if resolve else solution(states)

        facts = {"points": solution.points, "converged": solution.converged, "accurate": bool(solution.accurate)}
        return policy, facts | {"solves_at_query": at_query}

    return solve


def _perturbation(economy: Economy, order: int, logs: bool = False) -> Solve:
    from irbc_perturbation import first_order, second_order

    def by_dynare() -> tuple[Policy, dict[str, Any]]:
        policy, seconds = second_order(economy, logs)
        return policy, {"seconds": seconds, "cpu_seconds": seconds, "compiler_seconds": 0.0}

    return by_dynare if order == 2 else lambda: (first_order(economy, logs), {})


def _authors(economy: Economy, name: str, clones: str, **options: int) -> Solve:
    import irbc_authors
    import matplotlib.pyplot  # noqa: F401
    import Tasmanian  # noqa: F401

    def solve() -> tuple[Policy, dict[str, Any]]:
        policy, points = getattr(irbc_authors, name)(economy, Path(clones), **options)
        return policy, {"points": points}

    return solve


def _run(economy: Economy, method: str, options: dict[str, Any], threads: int, seeds: int, limit: int | None) -> None:
    if method == "sparsegrid":
        solve = _ours(economy, threads, **options)
    else:
        solve = _perturbation(economy, **options) if method == "perturbation" else _authors(economy, method, **options)
    signal.setitimer(signal.ITIMER_PROF, limit or 0)
    before, began, began_cpu = os.times(), time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(None), warnings.catch_warnings(action="ignore"):
        policy, facts = solve()
    seconds, own, after = time.perf_counter() - began, time.process_time() - began_cpu, os.times()
    signal.setitimer(signal.ITIMER_PROF, 0)
    compiler = after.children_user + after.children_system - before.children_user - before.children_system
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    costs = {"seconds": seconds, "cpu_seconds": own + compiler, "compiler_seconds": compiler, "megabytes": peak // 1024}
    with warnings.catch_warnings(action="ignore"):
        print(json.dumps(costs | facts | judge(economy, policy, seeds)._asdict()))


if __name__ == "__main__":
    parameters, *rest = json.loads(sys.argv[1])
    _run(Economy(**parameters), *rest)
