"""What first-order conditions cannot see: a jump or a gap in the model's formulas, and a better maximum elsewhere."""

from __future__ import annotations

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.knots.mesh import Lines
from sparsegrid.solvers.knots.solving import Solved
from sparsegrid.solvers.tracing.operations import TESTS
from sparsegrid.solvers.tracing.tape import Tape

_STEPWISE = (*TESTS, "sign", "floor", "ceil", "trunc", "rint", "floor_divide", "remainder", "fmod", "copysign")
_SEGMENTS, _HALVINGS = 512, 40
_JUMP = 1e-7  # of the change along a segment
_STATES, _TRIALS = 40, 14  # and as many states again for each further control or choice
_LEADS = 32  # on each side of a control: where the reward must be concave
_LEAPS = 8  # of those states
_SHORTEST = 3e-3  # of the way to a bound
_LEAST_GAIN = 1e-7  # of V's yardstick


def overruns_a_table(lines: Lines) -> bool:
    """Whether a table has no entry for some period or Markov state. The NaN would pass for an infeasible choice."""
    tapes, space = lines.specification.tapes, lines.space
    for choice in range(len(lines.form.layout.orders)):
        controls, payoff, transition = (tapes[f"{name}{choice}"] for name in ("controls", "payoff", "transition"))
        if all(step[0] != "index" for tape in (controls, payoff, transition) for step in tape.steps):
            continue
        period, markov = np.indices((lines.periods, len(space.chain))).reshape(2, -1)
        at = {"state": space.centre, "period": period[:, None].astype(float), "markov": space.chain.table[markov]}
        declared = controls.evaluate(**at)
        at |= {"unknown": declared["guess"], "shock": space.shocks.mean, "next_markov": at["markov"]}
        found = np.hstack([declared["lower"], declared["upper"], payoff.evaluate(**at)["reward"]])
        is_open = ~(declared["lower"] > declared["upper"]).any(axis=1) & ~np.isneginf(found[:, -1])
        if np.isnan(np.hstack([found, transition.evaluate(**at)["value"]])[is_open]).any():
            return True
    return False


def has_jumps(lines: Lines) -> bool:
    """Whether a reward, a transition or the terminal value jumps, as s or a control crosses some threshold.

    Each of many segments on which a comparison changes is halved down to where it does.
    """
    tapes, own = lines.specification.tapes, np.arange(len(lines.box.lower)) == lines.own
    for choice in range(len(lines.form.layout.orders)):
        for name in (f"payoff{choice}", f"transition{choice}", "terminal_value"):
            tape = tapes[name]
            if not any(step[0] in _STEPWISE for step in tape.steps):
                continue
            reached = tape.reached({"state": own, "unknown": True})
            if tests := [k for k, (op, _, _) in enumerate(tape.steps) if op in _STEPWISE and reached[k]]:
                if any(tape.steps[k][0] in ("remainder", "fmod", "copysign") for k in tests):
                    return True
                if _jumps(tape, tests, lines, tapes[f"controls{choice}"]):
                    return True
    return False


def _jumps(tape: Tape, tests: list[int], lines: Lines, controls: Tape) -> bool:
    random, space, box = np.random.default_rng(0), lines.space, lines.box
    markov = space.chain.table[random.integers(len(space.chain), size=(2, _SEGMENTS))]
    fixed = {"markov": markov[0], "next_markov": markov[1], "shock": space.shocks.draw(random, (_SEGMENTS,))}
    fixed["period"] = random.integers(lines.periods + ("unknown" not in tape.inputs), size=(_SEGMENTS, 1)).astype(float)
    states = np.tile(box.draw(random, _SEGMENTS), (2, 1, 1))
    # Half the segments cross the whole box, and reach beyond it, as tomorrow's state may.
    states[1, :, lines.own] = box.draw(random, _SEGMENTS)[:, lines.own]
    states[0, ::2, lines.own], states[1, ::4, lines.own] = box.lower[lines.own], (2 * box.upper - box.lower)[lines.own]
    ends = []
    for each in states:
        declared = controls.evaluate(**fixed, state=each)
        reach = 4 * np.fmax(np.abs(declared["guess"]), np.abs(each[:, [lines.own]]))
        lower = np.where(np.isfinite(declared["lower"]), declared["lower"], -reach)
        upper = np.where(np.isfinite(declared["upper"]), declared["upper"], reach)
        ends.append(
            np.hstack([each, lower + (upper - lower) * (1.2 * random.random(lower.shape) - 0.1).clip(1e-6, 1 - 1e-6)])
        )
    outputs = [step for ids in tape.outputs.values() for step in ids]

    def at(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        values = tape.step_values(**fixed, state=points[:, : len(box.lower)], unknown=points[:, len(box.lower) :])
        table = np.column_stack(np.broadcast_arrays(points[:, 0], *(values[k] for k in (*tests, *outputs))))
        return table[:, 1 : 1 + len(tests)], table[:, 1 + len(tests) :]

    (left, right), (signs, first), (others, last) = ends, at(ends[0]), at(ends[1])
    if not (signs != others).any():
        return False
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        is_same = (at(middle)[0] == signs).all(axis=1, keepdims=True)
        left, right = np.where(is_same, middle, left), np.where(is_same, right, middle)
    with np.errstate(invalid="ignore"):
        before, after = at(left)[1], at(right)[1]
        return bool((np.abs(after - before) > _JUMP * (np.abs(last - first) + np.abs(before))).any())


@np.errstate(all="ignore")
def is_best(solved: Solved, yardstick: Yardstick, error: float) -> bool:
    """Whether, at fresh states, none of many other controls is worth more than V, by more than V's largest `error`.
    The reward must be concave in each control too.

    For an equilibrium model: whether the lead's equation presses it against each limit that is taken to bind.
    """
    lines, random, curves = solved.lines, np.random.default_rng(1), solved.curves
    controls, low, high = len(lines.form.layout.orders[0]), lines.box.lower[lines.own], lines.box.upper[lines.own]
    count, inside = _STATES * (controls + curves.choices - 1), np.flatnonzero(lines.inside)
    places = np.column_stack(
        [random.integers(lines.periods, size=count), inside[random.integers(len(inside), size=count)]]
    )
    shares = random.random(count) ** np.resize([1, 4], count)
    moves = (np.arange(_TRIALS)[:, None] + random.random((count, _TRIALS, controls))) / _TRIALS * 2 - 1
    moves[:, ::3] = np.sign(moves[:, ::3]) * _SHORTEST ** random.random(moves[:, ::3].shape)
    moves[..., 1:] = random.permuted(moves[..., 1:], axis=1) * (random.random(moves[..., 1:].shape) < 0.5)
    moves[:, 0] = 0
    if not curves.is_bellman:
        shares[::2], shares[1::4], moves = 0, 1, np.zeros_like(moves)
    states = low + (high - low) * shares
    if curves.is_bellman:  # where s leaps from knot to knot, a curve may have passed from one maximum to another
        knots = curves.knots[:, :, inside][..., [0, controls + 3]]
        middles, leaps = (knots[..., 1:, 0] + knots[..., :-1, 0]) / 2, np.divide(*np.diff(knots, axis=3).T).T
        leaps = np.where((low < middles) & (middles < high) & (leaps < np.inf), leaps, -np.inf).ravel()
        worst = np.argpartition(leaps, -_LEAPS)[-_LEAPS:]
        period, _, line, _ = index = np.unravel_index(worst := worst[leaps[worst] > -np.inf], middles.shape)
        places[: len(worst)], states[: len(worst)] = np.column_stack([period, inside[line]]), middles[index]
        spread = (np.arange(-_LEADS, _LEADS) + random.random((count, 2 * _LEADS))) / _LEADS
        if not solved.sweeps.is_concave(curves, places, states, spread * np.abs(spread)):
            return False
    claimed, found = solved.sweeps.trials(curves, places, states, moves)
    if not curves.is_bellman:
        return not found.any()
    scales = np.fmax(np.abs(claimed - yardstick.centres[0]), yardstick.floors[0])
    return bool((np.abs(found - claimed) <= max(error, _LEAST_GAIN) * scales).all())
