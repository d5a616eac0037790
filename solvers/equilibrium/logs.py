"""Which variables to take in logs.

Logs straighten powers and products, and keep a variable positive. But they bend sums, such as a budget. So they are
for the variables that the model itself raises to a power, divides by, or takes the logarithm of.
"""

from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import BoolArray
from sparsegrid.solvers.automatic.mesher import Surveyed
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.region import linear_moments
from sparsegrid.solvers.specification.domain import Domain

_DEVIATIONS = 2.5  # an unknown whose mean is this many of them above a bound of 0 is taken not to reach it
_CLEAR = 0.1  # of its mean size: a variable that stays above this is clear of 0
_WIDE = 20.0  # a range whose ends are this many times apart calls for logs, whatever else is known
_SPREAD = 3.0  # times the first box's width
_DRAWS = 32
_FAR = 1e4  # standard deviations: a shock that is added to a state then takes it below 0


def logs_on_box(problem: EquilibriumProblem, survey: Surveyed | None) -> tuple[str, ...]:
    space, linear, random = problem.space, problem.linear, np.random.default_rng(0)
    states, markov = space.box.draw(random, 200), random.integers(len(space.chain), size=200)
    if survey is not None:
        x = survey.problem.interpolated(survey.policy, states, markov)
    elif linear is not None and linear.slopes is not None:
        x = problem.linear_guess(states, markov)
    else:
        return wide(problem)
    clear = x.min(axis=0) > _CLEAR * np.abs(x).mean(axis=0)
    clear |= (problem.typical_unknowns() > 0) & np.isinf(_lower_bounds(problem))
    spans = _spans(problem)
    return _names(problem, np.concatenate([space.lower > 0, clear]) | spans, _curved(problem) | spans)


def logs_on_cloud(problem: EquilibriumProblem, survey: Surveyed | None, bold: bool = False) -> tuple[str, ...]:
    """If `bold`, all that are positive."""
    linear, d = problem.linear, len(problem.space.states)
    if survey is not None and survey.visited is not None:
        states, markov = survey.visited.at(slice(2000))
        both = np.hstack([states, survey.problem.interpolated(survey.policy, states, markov)])
        positive = both.min(axis=0) > 1e-6 * np.abs(both).mean(axis=0)
    elif linear is not None and linear.slopes is not None and linear_moments(problem.space, linear):
        assert linear.covariance is not None
        steady = np.concatenate([linear.steady.state, linear.steady.unknowns])
        positive = steady > 1e-9 * linear.steady.sizes
        spread = np.sqrt(((linear.slopes @ linear.covariance) * linear.slopes).sum(axis=1).clip(0))
        positive[d:] &= bold | (_lower_bounds(problem) != 0) | (steady[d:] > _DEVIATIONS * spread)
    else:
        return ()
    return _names(problem, positive, _curved(problem) | bold)


def wide(problem: EquilibriumProblem) -> tuple[str, ...]:
    return _names(problem, spans := _spans(problem), spans)


def _spans(problem: EquilibriumProblem) -> BoolArray:
    """The states whose ends are many times apart, and the unknowns whose guesses are."""
    space, random = problem.space, np.random.default_rng(0)
    ends = np.array([space.lower, space.upper])
    corners = np.where(random.integers(2, size=(_DRAWS, len(space.lower))), *ends)
    x = problem.guess(corners, np.arange(_DRAWS) % len(space.chain))
    least, most = np.hstack([ends, [x.min(axis=0), x.max(axis=0)]])
    return (least > 0) & (most > _WIDE * least)


def affording(survey: Surveyed, first: Domain, wider: Domain) -> Domain:
    """This widened domain, with logs for the states that go far: towards 0, or well beyond the `first` box."""
    problem = survey.problem
    space, old = problem.space, problem.space.domain
    even = ~(old.logs | old.tails | space.linear)
    falls = even & (old.lower > 0) & (wider.lower < old.lower / 2)
    falls &= np.isin(space.states.names, _names(problem, *[np.append(falls, np.zeros_like(problem.logs))] * 2))
    for k in np.flatnonzero(falls):
        falls[k] = _stays_positive(survey, int(k), old.lower[k] / _WIDE)
    spreads = even & ~falls & (wider.upper - wider.lower > _SPREAD * (first.upper - first.lower))
    if not (falls | spreads).any():
        return wider
    cores = np.where(spreads, [first.lower, first.upper], np.nan if old.cores is None else old.cores)
    lower = np.where(falls, np.maximum(wider.lower, old.lower / _WIDE), wider.lower)
    return replace(wider, lower=lower, origins=np.where(falls, 0.0, old.origins), cores=cores)


def _stays_positive(survey: Surveyed, k: int, small: float) -> bool:
    """For one period, from this small value of a state."""
    problem, random = survey.problem, np.random.default_rng(0)
    states, space = problem.space.domain.draw(random, _DRAWS), problem.space
    states[:, k] = small
    paths = problem.simulate(
        survey.policy, states, space.chain.draw(random, _DRAWS, 2), space.shocks.draw(random, (_DRAWS, 2))
    )
    return not (paths.states[:, 1, k] <= 0).any()


def _curved(problem: EquilibriumProblem) -> BoolArray:
    """Of the states and then the unknowns: those that are a factor of a divisor, a power's base or a log's argument."""
    d = len(problem.space.states)
    curved = np.zeros(d + len(problem.logs), dtype=bool)
    first = {"state": 0, "next_state": 0, "unknown": d, "next_unknown": d}
    for tape in (problem.tapes[name] for name in ("transition", "expected", "equations")):
        groups, marked = list(tape.inputs), set()
        for index in reversed(range(len(tape.steps))):
            op, a, b = tape.steps[index]
            if op in ("log", "sqrt", "power", "divide"):
                marked.add(b if op == "divide" else a)
            if index in marked and op in ("multiply", "divide"):
                marked |= {a, b}
            elif index in marked and op == "input" and groups[a] in first:
                curved[first[groups[a]] + b] = True
    return curved


def _names(problem: EquilibriumProblem, positive: BoolArray, wanted: BoolArray) -> tuple[str, ...]:
    """Without those whose scale the user chose. A state that is last period's unknown goes with that unknown."""
    space, scales, tape = problem.space, problem.settings.get("scales", {}), problem.tapes["transition"]
    d, unknowns, typical = len(space.states), problem.variables["unknown"].names, problem.typical_state()[None]
    lowest = np.concatenate([space.limits[0], _lower_bounds(problem)])
    free = np.append(~space.linear & ~space.box.logs, [name not in scales for name in unknowns])
    allowed = positive & free & ~(np.isfinite(lowest) & (lowest < 0))
    allowed[d:] &= problem.guess(typical, 0)[0] > 0
    if (allowed[:d] & tape.depends("value", "shock")).any():
        today, moves = problem.today(typical, 0), _FAR * np.diag(space.shocks.spread)
        shocks = space.shocks.mean + np.vstack([moves, -moves])
        moved = tape.evaluate(**today, next_markov=today["markov"], unknown=problem.typical_unknowns(), shock=shocks)
        allowed[:d] &= ~(moved["value"] < 0).any(axis=0)
    chosen = allowed & wanted
    for k, (op, group, element) in enumerate(tape.steps[step] for step in tape.outputs["value"]):
        if (op, group) == ("input", list(tape.inputs).index("unknown")) and (chosen[k] or chosen[d + element]):
            chosen[[k, d + element]] = allowed[[k, d + element]]
    names = np.array([*space.states.names, *unknowns])
    return tuple(name for name in dict.fromkeys(names[chosen].tolist()) if name not in names[~chosen])


def _lower_bounds(problem: EquilibriumProblem) -> np.ndarray:
    return problem.declared(problem.typical_state()[None], 0)["lower"][0]
