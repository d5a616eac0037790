"""Solve a model at many parameters, and measure each solution. The ranks share the trials, and a file keeps them.

A trial is found from the last fresh solution, on its mesh, so no trial depends on another. The searches decide by the
trials alone. A search that resumes therefore just runs again, and reads the trials that it has made before.

The first meshes are rough, since a trial on one is many times as quick. A search tightens them when that matters.
"""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid import files
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.estimation.free import Free
from sparsegrid.solvers.filtering.gaussian import NotGaussian
from sparsegrid.solvers.iteration.options import Options, is_automatic
from sparsegrid.solvers.iteration.progress import duration
from sparsegrid.solvers.messages import ModelError, SolveWarning, warn
from sparsegrid.solvers.parallel.joining import alone, join_team
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.storage import varying

Measure = Callable[[Solution, FloatArray, Any], FloatArray]  # of a solution, all free parameters, and a way to measure
_ROUGH, _WORTH_A_MESH = 1e-2, 3  # the accuracy of the first trials, and by how much it must differ from the next
_SILENCE = 2.0  # seconds before the first line of progress


@contextmanager
def quietly() -> Iterator[None]:
    """What is wrong with a solution on the way is not the user's concern."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SolveWarning)
        yield


def heard_once(team: Team) -> AbstractContextManager[None]:
    """Inside, only the master gives warnings."""
    return quietly() if team.rank else nullcontext()


def moved(base: Solution, parameters: Mapping[str, float]) -> Solution:
    if all(getattr(base.model, name) == value for name, value in parameters.items()):
        return base
    with quietly():
        return varying().on_same_mesh(base, parameters)


def attempt(base: Solution, free: Free, x: FloatArray, measure: Measure, way: Any) -> FloatArray | str:
    """By this rank alone: the measure, or why there is none."""
    with alone(), join_team(), quietly():
        try:
            solution = moved(base, free.of_model(x))
        except ValueError as error:  # a model may refuse its parameters with any
            return str(error)
        try:
            found = measure(solution, x, way)
        except (ModelError, NotGaussian) as error:
            return str(error)
    return found if np.isfinite(found).all() else "the result is not finite"


class Trials:
    solution: Solution  # the last fresh one
    centre: FloatArray  # its parameters

    def __init__(
        self, model: Any, free: Free, measure: Measure, team: Team, options: Mapping[str, Any], verbose: bool
    ) -> None:
        self.free, self.team, self._model, self._measure, self._options = free, team, model, measure, dict(options)
        self.count = self.rejected = 0
        self.reason = self.status = ""  # why the first trial was rejected; and how well the search has done
        self._verbose, self._began = verbose and team.rank == 0, time.perf_counter()
        self._due = {"report": _SILENCE, "save": 0.0}
        self._known: dict[str, FloatArray] = {}
        self._seen: set[str] = set()
        self._save: Callable[[], None] = lambda: None
        self._width = 0
        self._fresh: dict[float | None, tuple[dict[str, float], Solution]] = {}  # the last at each accuracy
        chosen = Options.chosen(model.default_options(), options)
        is_worth_it = is_automatic(chosen) and (Options(**chosen).accuracy or 0) < _ROUGH / _WORTH_A_MESH
        self.rough = _ROUGH if is_worth_it else None  # the accuracy of the trials, if it is not the one asked for
        if not self.solve(free.start):
            raise ModelError(f"the model has no solution at the start, {free.describe(free.start)}: {self.reason}")

    def solve(self, x: FloatArray) -> bool:
        """Afresh, on a mesh that suits these parameters. If that fails, the last solution stays."""
        if (solution := self._solved(x, self.rough)) is None and self.rough:
            self.rough, solution = None, self._solved(x, None)
        if solution is not None:
            self.solution, self.centre = solution, x
        return solution is not None

    def tighten(self, asked: Solution) -> None:
        """From the next solve on: halfway to the accuracy that was `asked` for, or else all the way."""
        middle = np.sqrt(_ROUGH * asked.record.verdict.target) if asked.record.verdict else _ROUGH
        self.rough = float(middle) if self.rough == _ROUGH > _WORTH_A_MESH * middle else None

    def _solved(self, x: FloatArray, accuracy: float | None) -> Solution | None:
        parameters, options = self.free.of_model(x), self._options | ({"accuracy": accuracy} if accuracy else {})
        if accuracy not in self._fresh or self._fresh[accuracy][0] != parameters:
            try:
                with quietly():
                    solution = replace(self._model, **parameters).solve(**options, verbose=False)
            except ModelError as error:
                self.reason = str(error)
                return None
            if not solution.converged:
                self.reason = solution.record.message
                return None
            self._fresh[accuracy] = parameters, solution
        return self._fresh[accuracy][1]

    def near(self, x: FloatArray) -> Solution:
        return moved(self.solution, self.free.of_model(x))

    @contextmanager
    def kept_in(self, path: Any, first: FloatArray) -> Iterator[None]:
        """`first` is the measure at the start. It tells whether the file's trials were made with the same inputs."""
        self._width = len(first)
        if path is not None:
            self._known = self.team.on_master(lambda: _read(path, self.free, first))
            self.say(f"resuming from {path}, with {len(self._known):,} trials" if self._known else "")

        def save() -> None:
            if path is not None and self.team.rank == 0:
                arrays = {"first": first, "trials": np.array(list(self._known.values()))}
                files.write(path, "search", {"free": self.free.names, "keys": list(self._known)}, arrays)

        self._save = save
        try:
            yield
        finally:
            save()

    def __call__(self, points: FloatArray, way: Hashable = None) -> FloatArray:
        """A row for each point; NaN if it is rejected."""
        keys = [f"{way} {self.rough} {self.centre.tobytes().hex()} {x.tobytes().hex()}" for x in points]
        new = list({key: x for key, x in zip(keys, points, strict=True) if key not in self._known}.items())
        for first in range(0, len(new), self.team.size):
            batch, reason = new[first : first + self.team.size], ""
            own = batch[self.team.share(len(batch))]
            part = np.full((len(own), self._width), np.nan)
            for row, (_, x) in zip(part, own, strict=True):
                if isinstance(found := attempt(self.solution, self.free, x, self._measure, way), str):
                    reason = reason or f"{found}, at {self.free.describe(x)}"
                else:
                    row[:] = found
            self._known.update(zip((key for key, _ in batch), self.team.join(len(batch), part).copy(), strict=True))
            self.reason = self.reason or self.team.first_said(reason)
            self._keep_up()
        for key in set(keys) - self._seen:
            self.count, self.rejected = self.count + 1, self.rejected + bool(np.isnan(self._known[key][0]))
        self._seen.update(keys)
        return np.array([self._known[key] for key in keys])

    def slopes(self, x: FloatArray, steps: FloatArray, way: Hashable = None, central: bool = True) -> FloatArray:
        """(parameters, width), by differences that keep within the bounds and avoid rejected points."""
        free, centre = self.free, self(x[None], way)
        steps = np.where(x + steps > free.upper, -steps, steps)
        ahead, behind = free.clip(x + np.diag(steps)), free.clip(x - np.diag(steps))
        first = self(ahead, way)
        behind[np.isfinite(first[:, 0]) & (not central)] = x
        second = self(behind, way)
        for points, values in ((ahead, first), (behind, second)):
            rejected = np.isnan(values[:, 0])
            points[rejected], values[rejected] = x, centre
        lengths = (ahead - behind).diagonal()
        return (first - second) / np.where(lengths == 0, np.inf, lengths)[:, None]

    def finish(self, x: FloatArray) -> Solution:
        """The solution at the estimate, to the accuracy that was asked for."""
        if (solution := self._solved(x, None)) is None:
            self.warn(f"a fresh solve fails at the estimate, so the mesh of the search is used: {self.reason}")
        return solution or self.near(x)

    def warn(self, message: str) -> None:
        warn(message if self.team.rank == 0 else "")

    def say(self, line: str) -> None:
        if self._verbose and line:
            print(line, file=sys.stderr, flush=True)

    def _keep_up(self) -> None:
        """Lines come ever more rarely, and saving takes 1% of the time."""
        elapsed = time.perf_counter() - self._began
        if elapsed >= self._due["report"]:
            self.say(f"trial {self.count:>5,}  {duration(elapsed)}, {self.rejected:,} rejected  {self.status}")
            self._due["report"] = elapsed + min(max(elapsed / 4, 1.0), 60.0)
        if elapsed >= self._due["save"]:
            self._save()
            self._due["save"] = elapsed + 100 * (time.perf_counter() - self._began - elapsed)


def _read(path: Any, free: Free, first: FloatArray) -> dict[str, FloatArray]:
    files.check_writable(path)
    if not os.path.exists(os.path.expanduser(path)):
        return {}
    kind, about, arrays = files.read(path)
    if kind != "search":
        raise ValueError(f"{path} holds a {kind}, not the trials of a search; give the checkpoint another name")
    with files.expecting_damage():
        earlier, known = arrays["first"], dict(zip(about["keys"], arrays["trials"], strict=True))
        if about["free"] == free.names and earlier.shape == first.shape and np.allclose(earlier, first, 1e-9, 0, True):
            return known
    raise ValueError(
        f"the checkpoint {path} comes from a search with another model, start, data or settings; remove it, or give "
        "another name"
    )
