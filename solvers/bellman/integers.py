"""Which states stay on whole numbers, such as years of schooling: proved from the tapes, or declared and checked."""

from collections.abc import Iterator

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.units import first_guess
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.operations import TESTS
from sparsegrid.solvers.tracing.tape import Tape

_MOST_FOUND = 1024  # numbers in a state's range: with more, a grid would stop short of them anyway
_REACHED = 0.5  # of those numbers: a state that only ever jumps to fewer, as to 0, is taken to be continuous
_SAMPLE = 4096
_ROUNDING = 1e-9
_ALWAYS = (*TESTS, "integer", "floor", "ceil", "trunc", "rint", "sign", "floor_divide", "index")
_CLOSED = (
    "add",
    "subtract",
    "multiply",
    "absorbing_multiply",
    "negative",
    "fabs",
    "maximum",
    "minimum",
    "remainder",
    "fmod",
)


def found_integers(problem: Decision) -> list[str]:
    """The states, besides the declared ones, that move and are sure to be whole numbers tomorrow if they are today."""
    space = problem.space
    ends = np.where(np.isfinite(space.limits), space.limits, 0.5)
    whole = _is_whole(ends) & (np.ptp(ends, axis=0) < _MOST_FOUND) & ~space.linear & ~space.box.logs
    whole = _staying_whole(problem, whole)
    if (whole & ~space.box.whole).any():
        moves = [(today["state"], moved) for today, moved in _moves(problem, whole)]
        for k in np.flatnonzero(whole):
            reached = np.concatenate([after[after[:, k] != before[:, k], k] for before, after in moves])
            whole[k] = len(np.unique(reached[np.isfinite(reached)])) >= _REACHED * (np.ptp(ends[:, k]) + 1)
        whole = _staying_whole(problem, whole)
    return [space.states.names[k] for k in np.flatnonzero(whole & ~space.box.whole)]


def require_integers(problem: Decision) -> None:
    """Refuse a state that is to be a whole number, and that a transition takes to another."""
    whole = problem.space.box.whole
    for today, moved in _moves(problem, whole) if whole.any() else ():
        with np.errstate(invalid="ignore"):
            off = whole & (np.abs(moved - moved.round()) > _ROUNDING)
        for row, k in np.argwhere(off)[:1]:
            what = f"{problem.space.states.names[k]} is to be a whole number, but its next value is {moved[row, k]:.6g}"
            advice = "move it by choices() and Discrete shocks, or let it be continuous"
            raise problem.specification.fault("transition", what, today, row, advice)


def _staying_whole(problem: Decision, whole: BoolArray) -> BoolArray:
    """The most of these states that stay whole if they all are. Declared ones always do."""
    space = problem.space
    transitions = [problem.tapes[f"transition{index}"] for index in range(problem.choice_count)]
    while whole.any():
        proved = np.all([_whole_outputs(tape, space, whole | space.box.whole) for tape in transitions], axis=0)
        if proved[whole].all():
            break
        whole = whole & proved
    return whole


def _whole_outputs(tape: Tape, space: StateSpace, states: BoolArray) -> BoolArray:
    markov, shocks = _is_whole(space.chain.table), _is_whole(space.shocks.outcomes) & (space.shocks.std == 0)
    given = {"state": states, "markov": markov, "next_markov": markov, "shock": shocks, "period": np.ones(1, bool)}
    inputs = [given.get(name, np.zeros(size, dtype=bool)) for name, size in tape.inputs.items()]
    whole: list[bool] = []
    for op, a, b in tape.steps:
        if op in ("input", "constant"):
            whole.append(bool(inputs[a][b] if op == "input" else tape.constants[a].is_integer()))
        elif op in ("only_if", "branch"):
            whole.append(whole[b])
        else:
            whole.append(op in _ALWAYS or (op in _CLOSED and whole[a] and whole[b]))
    return np.array(whole)[tape.outputs["value"]]


def _is_whole(rows: FloatArray) -> BoolArray:
    return np.logical_and.reduce(rows == rows.round())


def _moves(problem: Decision, whole: BoolArray) -> Iterator[tuple[dict[str, FloatArray], FloatArray]]:
    """For each choice, random states and what may follow them; NaN where it is ruled out."""
    space, random, (states, markov) = problem.space, np.random.default_rng(1), problem.sample(_SAMPLE)
    periods = random.integers(problem.horizon or 1, size=_SAMPLE)
    today = problem.today(np.where(whole, states.round(), states), markov, periods)
    tomorrow = {
        "shock": space.shocks.draw(random, (_SAMPLE,)),
        "next_markov": space.chain.table[random.integers(len(space.chain), size=_SAMPLE)],
    }
    for index, (units, allowed) in enumerate(zip(problem.units, problem.allowed(today).T, strict=True)):
        x = first_guess(problem.tapes[f"controls{index}"], today, units.controls)
        x = x + units.controls * random.normal(0, 0.1, x.shape)
        moved = problem.tapes[f"transition{index}"].evaluate(**today, **tomorrow, unknown=x)["value"]
        yield today, np.where(allowed[:, None], moved, np.nan)
