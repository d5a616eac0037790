"""How far apart two sets of curves are, as a verdict measures it: over the box, and where the agents go."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.automatic.yardstick import Yardstick, spread
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.knots.mesh import Lines
from sparsegrid.solvers.knots.solving import Solved

_SEED = 2024
_IN_THE_BOX, _VISITS = 1100, 900  # states; twice as many with a horizon or a second state
_LENGTH, _STEPS = 128, 5000  # of a path without a horizon, and of all paths
_FORESIGHT = 4  # times the periods that an agent cares about: a path is no longer
_IN_A_GROUP = 150  # states: a Markov state or period with fewer is judged along with the next, or noise would decide
_TAIL, _TAIL_ERROR = 0.98, 10.0  # all but the rest of the states must be within so many times the target
_RARE = 0.2  # a choice that is taken in a smaller share of the states counts for less
_NOTHING = 1e-6  # of the outputs' size: a derived variable that stays below it is a check that should be 0


class Reading(NamedTuple):
    values: FloatArray  # the outputs, the derived variables, and the chances of any choices
    cells: IntArray
    strays: BoolArray  # the states below all knots, where no limit is known to bind


def read(solved: Solved, sample: Sample) -> Reading:
    specification, count = solved.lines.specification, solved.curves.choices
    stored, cells, strays = solved.curves.evaluate(sample.states, sample.pieces)
    outputs, chances = stored, stored[:, :0]
    if specification.settings.get("choices"):
        best, taste = stored[:, :count].max(axis=1, keepdims=True), specification.settings["taste_scale"]
        if taste:
            odds = np.exp((stored[:, :count] - best) / taste)
            best, chances = best + taste * np.log(total := odds.sum(axis=1, keepdims=True)), odds / total
        else:
            chances = np.eye(count)[count - 1 - stored[:, count - 1 :: -1].argmax(axis=1)]
        outputs = np.hstack([best, stored])
    derived = stored[:, :0]
    if len(specification.variables["derived"]):
        derived = specification.tapes["derived"].evaluate(**_today(solved.lines, sample), unknown=outputs)["value"]
    return Reading(np.hstack([outputs, derived, chances]), cells, strays > 0)


def _today(lines: Lines, sample: Sample) -> dict[str, FloatArray]:
    period, markov = np.divmod(sample.pieces, len(lines.space.chain))
    return {"state": sample.states, "markov": lines.space.chain.table[markov], "period": period[:, None]}


def visits(solved: Solved) -> Sample:
    """Where agents go who start all over the box, and most of them near its lower end. NaN once a path is lost."""
    lines, random = solved.lines, np.random.default_rng(_SEED)
    chain, has_horizon = lines.space.chain, bool(lines.specification.settings.get("horizon"))
    length = lines.periods if has_horizon else _LENGTH
    if solved.curves.is_bellman and not has_horizon:
        length = min(round(_FORESIGHT / (1 - lines.discounts.max())), length)
    paths = max(_STEPS // length, 8)
    states, markov = np.empty((paths, length, len(lines.box.lower))), np.zeros((paths, length), dtype=np.int64)
    states[:, 0], markov[:, 0], low = lines.box.draw(random, paths), np.arange(paths) % len(chain), lines.box.lower
    states[:, 0, lines.own] += (low - states[:, 0])[:, lines.own] * (1 - random.random(paths) ** 3)
    shocks = lines.space.shocks.draw(random, markov.shape) if len(lines.space.shocks.std) else np.zeros_like(states)
    solved.curves.follow(chain.matrix, random.random(markov.shape), shocks, markov, states)
    rows = random.integers(markov.size, size=_VISITS * (1 + (has_horizon or bool(lines.axes))))
    return Sample(
        states.reshape(markov.size, -1)[rows], markov.ravel()[rows] + has_horizon * len(chain) * (rows % length)
    )


class Gauge:
    def __init__(self, solved: Solved) -> None:
        lines, random = solved.lines, np.random.default_rng(_SEED)
        self._lines, box, markov_states = lines, lines.box, len(lines.space.chain)
        self.boxed = count = _IN_THE_BOX * (1 + (lines.periods > 1 or bool(lines.axes)))
        cells = np.column_stack([random.permutation(count) for _ in box.lower]) + random.random((count, len(box.lower)))
        states = box.snapped(box.states(box.box[0] + (box.box[1] - box.box[0]) * cells / count))
        period, markov = np.divmod(pieces := random.integers(lines.periods * markov_states, size=count), markov_states)
        self.visited = counted = visits(solved)
        if lines.specification.settings.get("horizon"):  # those who leave the box count by what that does inside
            counted = counted.at(~box.is_outside(counted.states).any(axis=1))
        self.sample = Sample(np.vstack([states, counted.states]), np.concatenate([pieces, counted.pieces]))
        # The means that count: over the box, its groups of periods and of Markov states, and the visits.
        members = [np.ones((1, count))]
        for labels, size in ((period, lines.periods), (markov, markov_states)):
            groups = min(size, count // _IN_A_GROUP)
            members += [labels * groups // size == np.arange(groups)[:, None]] if groups > 1 else []
        inside = np.vstack(members)
        self._means = inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
        self._first = read(solved, self.sample).values

    @cached_property
    def names(self) -> list[str]:
        variables, choices = self._lines.specification.variables, self._lines.specification.settings.get("choices", ())
        return [*variables["output"].names, *variables["derived"].names, *(f"the chance of {c!r}" for c in choices)]

    @cached_property
    def yardstick(self) -> Yardstick:
        specification, values = self._lines.specification, self._first
        yardstick, outputs = Yardstick.of(values, np.zeros(values.shape[1])), len(specification.variables["output"])
        chances = len(specification.settings.get("choices", ()))
        derived = slice(outputs, values.shape[1] - chances)
        yardstick.floors[derived] = np.maximum(yardstick.floors[derived], _NOTHING * yardstick.floors[:outputs].min())
        yardstick.floors[derived.stop :] = 1
        if not self._lines.form.layout.is_bellman:
            return yardstick
        today, count = _today(self._lines, self.sample.at(slice(256))), len(self._lines.form.layout.orders[0])
        controls = values[:256, 1 + chances :][:, :count]
        rewards = specification.tapes["payoff0"].evaluate(**today, unknown=controls)["reward"]
        discount = float(specification.tapes["discount_factor"].evaluate(**today)["value"].mean())
        patience = min(1 / (1 - discount) if discount < 1 else np.inf, specification.settings.get("horizon") or np.inf)
        rewards = rewards[np.isfinite(rewards)]
        return yardstick.with_value(values[:, 0], spread(rewards) * patience if len(rewards) else 0.0)

    def errors(self, values: FloatArray, better: FloatArray) -> FloatArray:
        """A choice's controls count by the chance that it is taken, and its value only through that."""
        errors, count = (
            self.yardstick.errors(values, better),
            len(self._lines.specification.settings.get("choices", ())),
        )
        if count:
            chances, controls = np.nan_to_num(better[:, -count:], nan=1.0), len(self._lines.form.layout.orders[0])
            errors[:, 1 : 1 + count] = 0
            weights = chances / np.maximum(chances.mean(axis=0), _RARE)
            errors[:, 1 + count : 1 + count * (1 + controls)] *= weights.repeat(controls, axis=1)
        return errors

    def summary(self, errors: FloatArray) -> float:
        """The worst variable's mean error: in the box's worst Markov state and period, or where the agents go."""
        columns = np.ascontiguousarray(errors.T)
        worst = np.einsum("gq,vq->gv", self._means, columns[:, : self.boxed]).max()
        for part in (columns[:, : self.boxed], columns[:, self.boxed :]):
            if count := part.shape[1]:
                tail = np.partition(part, int(_TAIL * count), axis=1)[:, int(_TAIL * count)]
                worst = max(worst, part.sum(axis=1).max() / count, tail.max() / _TAIL_ERROR)
        return float(worst)

    def where(self, errors: FloatArray) -> str:
        """The worst variable, and the state at which it is worst."""
        column, lines = errors.sum(axis=0).argmax(), self._lines
        state, piece = self.sample.at(errors[:, column].argmax())
        period, markov = divmod(int(piece), len(lines.space.chain))
        place = lines.space.describe(state, markov) + (f", in period {period}" if lines.periods > 1 else "")
        return f"in {self.names[column]}, which is worst at {place}"
