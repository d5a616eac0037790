"""Cut one choice's transition at the post-decision state, and write its tapes (Carroll 2006).

The controls move one state, s. They and s reach tomorrow through one number, the post-decision state p, but for some
that are *direct*, as the share of stocks is. The *lead* control is the one that is spent on reaching p.

With W(p) = E V(s'), a Bellman model's first-order condition for the lead is r_x + discount p_x W_p = 0. By the envelope
theorem V' = r_s - r_x p_s / p_x, which also holds where a bound keeps p fixed, as a borrowing limit does. From there on
a Bellman model is a set of equations in expectations, like an equilibrium model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.knots.rewriting import Writer, unbounded, with_inputs
from sparsegrid.solvers.tracing.builder import ZERO
from sparsegrid.solvers.tracing.derivatives import slopes_of
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.values import select

# The inputs of every routine, as in _curves.pxd. A point is s and then the controls, with the lead first. A line is all
# the states and then a row of the Markov chain's table. The last of the expectations is W.
SLOTS = ("point", "line", "period", "after", "shock", "next_point", "next_line", "expected")
_NUDGE = 0.01  # of the way to a bound
_ROOT_STEPS = 3  # of Newton's method, to where a constraint binds


class Choice:
    def __init__(self, tapes: Mapping[str, Tape], suffix: str, own: int) -> None:
        self._tapes, self._own, self._is_bellman = tapes, own, bool(suffix)
        self._transition, self._payoff = (
            tapes[f"transition{suffix}"],
            tapes.get(f"payoff{suffix}") or tapes["equations"],
        )
        self._bounds, inputs = tapes[f"controls{suffix}" if suffix else "unknowns"], self._transition.inputs
        self._count, self._states = inputs["unknown"], inputs["state"]
        self._is_own = np.arange(self._states) == own
        self.term_count = self._count if suffix else len(tapes["expected"].outputs["value"])
        point, line = 1 + self._count, self._states + inputs["markov"]
        self.sizes = dict(
            zip(
                SLOTS,
                (point, line, 2 * inputs.get("period", 1), 1, inputs["shock"], point, line, self.term_count + 1),
                strict=True,
            )
        )

    def cut(self) -> bool:
        """Cut the transition at p, and at those other states of tomorrow that shocks move. False if it cannot be."""
        tape, outputs, each = self._transition, self._transition.outputs["value"], np.eye(self._count, dtype=bool)
        if tape.moved_by("value", {"state": self._is_own})[~self._is_own].any():
            return False
        moves = (tape.moved_by("value", {"shock": shock}) for shock in np.eye(tape.inputs["shock"], dtype=bool))
        self.lasting = np.array([moved[~self._is_own].any() for moved in moves], dtype=bool)
        late, paid = tape.reached({"shock": True, "next_markov": True}), self._payoff.uses("unknown")
        sources = [{"state": self._is_own}, *({"unknown": each[k]} for k in np.argsort(~paid, kind="stable"))]
        reaches = (tape.reached(source) for source in sources)
        if (reached := next((own for own in reaches if own[outputs[self._own]]), None)) is None:
            return False
        if (place := _last_gate(tape, reached, late, outputs[self._own])) is None:
            return False
        self._before, steps, groups = (
            replace(tape, outputs={"value": [place]}).select("value"),
            [*tape.steps],
            len(tape.inputs),
        )
        steps[place] = "input", groups, 0
        for k in np.flatnonzero(~self._is_own).tolist():
            steps[outputs[k]] = ("input", groups + 1, k) if late[outputs[k]] else steps[outputs[k]]
        inputs = tape.inputs | {"after": 1, "next_state": self._states}
        self._after = replace(tape, inputs=inputs, steps=steps, outputs={"value": [outputs[self._own]]}).select("value")
        self._moving_bounds = np.any([self._bounds.moved_by(s, {"state": self._is_own}) for s in ("lower", "upper")], 0)
        if not len(leads := np.flatnonzero(self._before.uses("unknown") & ~self._after.uses("unknown"))):
            return False
        lead = int(leads[self._moving_bounds[leads].argmax()])
        self.order = (lead, *(k for k in range(self._count) if k != lead))
        self._multiplier = None if self._is_bellman else self._multiplier_of(lead)
        if self._multiplier is not None:
            self._bounds = unbounded(self._bounds, self._multiplier)
        return True

    def _multiplier_of(self, lead: int) -> int | None:
        """An unknown of at least 0 whose equation is a constraint on the lead. It is 0 at every knot."""
        equations, bounds, each = self._payoff, self._bounds, np.eye(self._count, dtype=bool)
        is_constraint = equations.moved_by("value", {"unknown": each[lead]}) & ~equations.depends("value", "expected")
        for k in np.flatnonzero(is_constraint & ~self._transition.uses("unknown")).tolist():
            is_positive = bounds.steps[bounds.outputs["lower"][k]] == ("integer", 0, 0)
            if is_positive and not equations.moved_by("value", {"unknown": each[k]})[k]:
                return k
        return None

    def _slacks(self, writer: Writer, at: Mapping[str, Any]) -> list[Any]:
        if self._is_bellman:
            return writer.of(self._payoff, at, "slack")
        return [] if self._multiplier is None else [writer.of(self._payoff, at)[self._multiplier]]

    def hoist_draws(self, start: int) -> Tape:
        """Take out of the way from p to s' what is the same at every knot and on every line."""
        inputs = self._after.inputs
        head, body = self._after.split({name: True for name in inputs if name not in ("shock", "period")})
        self._after = with_inputs(body, inputs | {"shock": start + body.inputs["hoisted"]}, "shock", start)
        return with_inputs(head, {"shock": inputs["shock"], "period": inputs.get("period", 1)})

    def holds(self, direct: Any) -> bool:
        """Whether the envelope theorem has the form above, and direct controls stay put for as long as p does."""
        order, payoff = list(self.order), self._payoff
        if self._is_bellman:
            idle = order[1:] and not (payoff.uses("unknown") | self._before.uses("unknown"))[order][direct[1:]].any()
            is_plain = not self._tapes["discount_factor"].uses("state")[self._own]
            return is_plain and not self._moving_bounds[order[1:]].any() and bool(idle or not direct.any())
        is_direct = direct[1:][np.argsort(order)]
        mixed = payoff.moved_by("value", {"state": self._is_own, "unknown": ~is_direct}) & is_direct
        return self._count == 1 or not (direct[:2].any() or mixed.any())

    def written(self, formula: Callable[..., list[Any]], *more: Any) -> Tape:
        writer = Writer(self.sizes)
        return writer.finish({"value": formula(writer, {name: list(writer.input(name)) for name in SLOTS}, *more)})

    def _today(self, given: Mapping[str, Any], day: str = "") -> dict[str, Any]:
        """The inputs of the model's own tapes. With `day` "next_", today's are tomorrow's."""
        point, line, states = given[f"{day}point"], given[f"{day}line"], self._states
        return {
            "state": [point[0] if own else value for own, value in zip(self._is_own, line, strict=False)],
            "markov": line[states:],
            "period": given["period"][len(given["period"]) // 2 * bool(day) :],
            "unknown": [point[1 + self.order.index(k)] for k in range(self._count)],
            "next_state": given["next_line"][:states],
            "next_markov": given["next_line"][states:],
        } | {name: given[name] for name in ("shock", "after", "expected")}

    def _clipped(self, writer: Writer, at: dict[str, Any]) -> dict[str, Any]:
        """With the controls within their bounds, but for the lead, whose kink is a knot."""
        bounds, x = writer.replay(self._bounds, **at), list(at["unknown"])
        for k in self.order[1:]:
            x[k] = np.minimum(np.maximum(x[k], bounds["lower"][k]), bounds["upper"][k])
        return at | {"unknown": x}

    def bounds(self, writer: Writer, given: Mapping[str, Any]) -> list[Any]:
        declared, guesses = writer.replay(self._bounds, **self._today(given)), []
        for guess, lower, upper in zip(*(declared[name] for name in ("guess", "lower", "upper")), strict=True):
            inside = np.minimum(np.maximum(lower + 1, 1), upper - 1)
            inside = select(upper - lower < np.inf, (lower + upper) / 2, inside)
            guesses.append(select(np.logical_and(lower <= guess, guess <= upper), guess, inside))
        return [part[k] for part in (guesses, declared["lower"], declared["upper"]) for k in self.order]

    def system(self, writer: Writer, given: Mapping[str, Any]) -> list[Any]:
        at, expected = self._today(given), given["expected"]
        (after,) = writer.of(self._before, at)
        if self._is_bellman:
            paid, (discount,) = writer.replay(self._payoff, **at), writer.of(self._tapes["discount_factor"], at)
            reward, slacks, ties = paid["reward"][0], list(paid["slack"]), paid.get("ties", [0] * self._count)
            cost, held = _along_p(reward, after, "point")
            others = [ties[self.order[k]] - held[1 + k] - discount * expected[k] for k in range(1, self._count)]
            rows = [np.log(cost / (discount * expected[0])), *others, after, reward + discount * expected[-1], held[0]]
        else:
            equations, slacks, lead = writer.of(self._payoff, at), self._slacks(writer, at), self.order[0]
            if (k := self._multiplier) is not None:  # where a limit binds, the first equation gives way to it
                equations[lead], equations[k] = at["unknown"][k], equations[lead]
            rows = [*(equations[k] for k in self.order), after, 0, 0]
        table = [[row, *slopes_of(row, "point", writer), *slopes_of(row, "expected", writer)] for row in rows]
        return [*(entry for row in table for entry in row), reduce(np.minimum, slacks) if slacks else np.inf]

    def ahead(self, writer: Writer, given: Mapping[str, Any]) -> list[Any]:
        (following,) = writer.of(self._after, self._today(given))
        return [following, *slopes_of(following, "point", writer)]

    def step(self, writer: Writer, given: Mapping[str, Any]) -> list[Any]:
        return writer.of(self._transition, self._today(given))

    def terms(self, writer: Writer, given: Mapping[str, Any], following: Choice | None) -> list[Any]:
        """After the last period, no choice is `following`."""
        today, worth = self._today(given), 0
        tomorrow = (following or self)._today(given, "next_")
        if not self._is_bellman:
            tomorrow, tape = self._clipped(writer, tomorrow), self._tapes["expected"]
            both = today | {f"next_{name}": value for name, value in tomorrow.items()}
            terms = writer.of(tape, both if "next_state" in tape.inputs else tomorrow)
        else:
            if following is None:
                (worth,) = writer.of(self._tapes["terminal_value"], tomorrow)
                marginal = slopes_of(worth, "next_point", writer)[0]
            else:
                marginal = following._marginal(writer, tomorrow)
            (state,) = writer.of(self._after, today)
            moves = [*slopes_of(state, "after", writer), *slopes_of(state, "point", writer)[2:]]
            terms = [marginal * move for move in moves]
        table = [[term, *slopes_of(term, "next_point", writer), *slopes_of(term, "point", writer)] for term in terms]
        return [*(entry for row in table for entry in row), worth]

    def _marginal(self, writer: Writer, tomorrow: dict[str, Any]) -> Any:
        """V'. The lead's slopes are not touched by clipping the others."""
        at = self._clipped(writer, tomorrow)
        return _along_p(writer.of(self._payoff, at, "reward")[0], writer.of(self._before, at)[0], "next_point")[1][0]

    def limits(self, writer: Writer, given: Mapping[str, Any]) -> list[Any]:
        """At s: the guesses, p there, and a number with the sign of the slope of s' by p.

        Then for each bound of the lead and each constraint, where it binds: p, s', and a number that is positive if it
        keeps p above that. The input "after" takes the other controls off their guesses.
        """
        count, s = self._count, given["point"][0]
        bounds = self.bounds(writer, given)
        guess, lower, upper = bounds[:count], bounds[count : 2 * count], bounds[2 * count :]
        moved = [
            x + given["after"][0] * _NUDGE * (np.minimum(top, x + abs(x) + 1) - x)
            for x, top in zip(guess, upper, strict=True)
        ]

        def both(writer: Writer, given: Mapping[str, Any]) -> list[Any]:
            at = self._today(given)
            rows = [*writer.of(self._before, at), writer.of(self._transition, at)[self._own]]
            rows += self._slacks(writer, at)
            return [entry for row in rows for entry in (row, slopes_of(row, "point", writer)[1])]

        tape = self.written(both)

        def at(lead: Any) -> list[Any]:
            return writer.of(tape, {**given, "point": [s, lead, *moved[1:]]})

        p, slope, _, rise, *slacks = at(guess[0])
        found = [*guess, p, rise * slope]
        for bound, sign in ((lower[0], 1), (upper[0], -1)):
            found += [*at(bound)[:3:2], sign * slope * (self._multiplier is None)]
        for k in range(4, 4 + len(slacks), 2):
            lead = guess[0]
            for _ in range(_ROOT_STEPS):
                slack, by_lead = at(lead)[k : k + 2]
                lead = lead - slack / by_lead
            found += [*at(lead)[:3:2], by_lead * slope]
        return found


def _along_p(reward: Any, after: Any, name: str) -> tuple[Any, list[Any]]:
    """What a unit of p costs in reward; and the reward's slopes by a point, if the lead keeps p where it is."""
    by_reward, by_after = (slopes_of(each, name, reward.recorder) for each in (reward, after))
    cost = -by_reward[1] / by_after[1]
    return cost, [
        own if moved.step == ZERO else own + cost * moved for own, moved in zip(by_reward, by_after, strict=True)
    ]


def _last_gate(tape: Tape, reached: list[bool], late: list[bool], end: int) -> int | None:
    """The last step that is not `late`, and through which passes every way from the `reached` inputs to the `end`."""
    waiting = {end}
    while waiting:
        step = max(waiting)
        if len(waiting) == 1 and not late[step]:
            return step
        op, a, b = tape.steps[step]
        if op in LEAVES:
            return None
        waiting = waiting - {step} | {k for k in (a, b) if reached[k]}
    return None
