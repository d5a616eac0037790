"""The usual sizes of a model's controls, constraints and values, so that no step or tolerance depends on units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.tape import Tape

Inputs = Mapping[str, FloatArray]  # of a tape, at a sample of today's states

_STEPS = 10.0 ** np.arange(-15, 16)
_FLAT = 1e-8  # of V: a smaller difference between states may be noise


class Units(NamedTuple):
    """Of one choice."""

    controls: FloatArray
    slacks: FloatArray

    @classmethod
    def of(cls, bounds: Tape, payoff: Tape, transition: Tape, today: Inputs, shock: FloatArray) -> "Units":
        controls = _control_units(bounds, payoff, transition, today, shock)
        return cls(controls, _slack_units(payoff, today, first_guess(bounds, today, controls), controls))


class Yardstick(NamedTuple):
    """What a difference in V is small or large against: how far V is below its best, spread over some `periods`.

    V's level is arbitrary, and its range is swamped by a steep end. Under CRRA utility this is in proportion to
    marginal utility times consumption, so that a difference over it is like a share of one period's consumption.
    """

    top: float
    least: float  # stands in for the distance near the top
    periods: float
    near_zero: float = np.inf  # an option's worth is also held against itself, plus this

    @classmethod
    def of(cls, values: FloatArray, periods: float = 1.0) -> "Yardstick":
        """From a sample of V."""
        finite = np.sort(values[np.isfinite(values)])
        if not len(finite):
            return cls(0.0, 1.0, periods)
        top = float(finite[-1])
        decile, median, whole = top - finite[[len(finite) * 9 // 10 - 1, (len(finite) - 1) // 2, 0]]
        falls = (decile, median / 5, whole / 10)
        return cls(top, float(next((fall for fall in falls if fall > _FLAT * abs(top)), abs(top) or 1.0)), periods)

    def at(self, values: FloatArray) -> FloatArray:
        return np.minimum(np.abs(self.top - values) + self.least, np.abs(values) + self.near_zero) / self.periods


def _control_units(bounds: Tape, payoff: Tape, transition: Tape, today: Inputs, shock: FloatArray) -> FloatArray:
    """A positive size for each control: that of its guess, or else of the gap between its bounds.

    A control with neither gets the least step that moves a constraint, or tomorrow's state, as much as today's state
    does. Failing that, it gets the step that does so to the reward, or 1.
    """
    declared = bounds.evaluate(**today)
    with np.errstate(invalid="ignore"):
        guesses, gaps = _usual(declared["guess"]), _usual(declared["upper"] - declared["lower"])
    units = np.where(guesses > 0, guesses, gaps)
    start = first_guess(bounds, today, units)
    for column in np.flatnonzero(units == 0):
        direction = np.where(np.isfinite(declared["upper"][:, column]), -1.0, 1.0)
        outcomes = []
        for step in (0, *_STEPS):
            x = start.copy()
            x[:, column] += step * direction
            inputs = {**today, "unknown": x}
            following = transition.evaluate(**inputs, shock=shock, next_markov=today["markov"])["value"]
            paid = payoff.evaluate(**inputs)
            outcomes.append(np.hstack([following, paid["slack"], paid["reward"]]))
        with np.errstate(invalid="ignore"):
            spreads = _usual(outcomes[0] - outcomes[0][::-1])
            states = today["state"].shape[1]
            spreads[:states] = _usual(today["state"] - today["state"][::-1])
            enough = (np.array([_usual(moved - outcomes[0]) for moved in outcomes[1:]]) >= spreads) & (spreads > 0)
        steps = [*_STEPS[enough[:, :-1].any(axis=1)], *_STEPS[enough[:, -1]], 1.0]
        units[column] = steps[0]
    return units


def first_guess(bounds: Tape, today: Inputs, units: FloatArray) -> FloatArray:
    """The declared guesses, within their bounds. A control without one starts inside its bounds."""
    declared = bounds.evaluate(**today)
    lower, upper = declared["lower"], declared["upper"]
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.clip(units, lower + units, upper - units))
    absent = ~bounds.depends("guess", *bounds.inputs) & np.isnan(declared["guess"])
    return np.clip(np.where(absent, inside, declared["guess"]), lower, upper)


def _slack_units(payoff: Tape, today: Inputs, guess: FloatArray, units: FloatArray) -> FloatArray:
    """How much each constraint's slack varies with the state, and with the controls over their sizes."""
    slacks = payoff.evaluate(**today, unknown=guess)["slack"]
    moved = [payoff.evaluate(**today, unknown=guess + step)["slack"] for step in np.diag(units / 100)]
    with np.errstate(invalid="ignore"):
        return sum((100 * _usual(each - slacks) for each in moved), _usual(slacks - slacks[::-1]))


def lesser_spread(values: FloatArray) -> float:
    """From the median to the nearer of the outer deciles. Unlike the range, it is not swamped by a steep end."""
    finite = values[np.isfinite(values)]
    return float(np.diff(np.quantile(finite, [0.1, 0.5, 0.9])).min()) if len(finite) else 0.0


def _usual(rows: FloatArray) -> FloatArray:
    """Each column's median size, among its entries that are finite and not zero; 0 if there is none."""
    kept = [np.abs(column[np.isfinite(column) & (column != 0)]) for column in rows.T]
    return np.array([np.median(sizes) if len(sizes) else 0.0 for sizes in kept])
