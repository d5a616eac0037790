"""Read from a model's tapes whether endogenous grid points apply to it (Carroll 2006), and write the tapes they need.

The controls move one state, s. They and s reach tomorrow through one number, the post-decision state p, but for some
that are *direct*, as the share of stocks is. The *lead* control is the one that is spent on reaching p.

With W(p) = E V(s'), a Bellman model's first-order condition for the lead is r_x + discount p_x W_p = 0. By the envelope
theorem V' = r_s - r_x p_s / p_x, which also holds where a bound keeps p fixed, as a borrowing limit does. From there on
a Bellman model is a set of equations in expectations, like an equilibrium model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.builder import ONE, ZERO
from sparsegrid.solvers.tracing.compiler import Request, Routine, compile_routines
from sparsegrid.solvers.tracing.derivatives import slopes_of
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import Traced, select

# The inputs of every routine, as in _curves.pxd. A point is s and then the controls, with the lead first. A line is all
# the states and then a row of the Markov chain's table. The last of the expectations is W.
SLOTS = ("point", "line", "period", "after", "shock", "next_point", "next_line", "expected")
# What the kernels have room for.
_MOST_CONTROLS, _MOST_TERMS, _MOST_CHOICES, _MOST_STATES, _MOST_COLUMNS, _MOST_STEPS = 5, 7, 5, 4, 60, 2048
_LONGEST = 20_000  # steps of one of the model's own tapes, most of which may be tables by age
_NUDGE = 0.01  # of the way to a bound
_ROOT_STEPS = 3  # of Newton's method, to where a constraint binds


@dataclass(frozen=True)
class Layout:
    is_bellman: bool
    own: int  # the state that the controls move
    orders: tuple[tuple[int, ...], ...]  # for each choice, its controls with the lead first
    terms: int  # the expectations, besides W
    direct: tuple[tuple[bool, ...], ...]  # for each choice, which elements of the point the expectations depend on
    separable: tuple[bool, ...]  # for each choice, whether the terms are the same from every line
    passing: tuple[bool, ...]  # the shocks that the terms depend on
    lasting: tuple[bool, ...]  # and those that move the other states


@dataclass(frozen=True, eq=False)
class Form:
    """Each routine's name ends with the number of its choice.

    "bounds" gives a guess, the lower and the upper bounds. "system" gives the equations, p, V and V', each followed by
    its slopes by the point and the expectations, and then the least slack. "ahead" gives s' and its slopes by the
    point. "terms0_1" gives the terms after choice 0 if choice 1 follows, each with its slopes by tomorrow's point and
    today's, and then the terminal value. "step" gives all of tomorrow's states.
    """

    periods: int
    layout: Layout
    tapes: dict[str, Tape]
    limits: dict[str, Tape]  # see `_Choice.limits`
    calendar: dict[str, Tape]  # the work that depends on the period alone, such as reading a table of wages by age
    draws: dict[str, Tape]  # and that which depends on the shocks too, for each choice

    @cached_property
    def dates(self) -> FloatArray:
        """A row for each period and the one after the last. The input "period" is two of them."""
        periods = np.arange(self.periods + 1.0)[:, None]
        parts = [
            np.broadcast_to(found := tape.evaluate(period=periods)["hoisted"], (len(periods), found.shape[1]))
            for tape in self.calendar.values()
        ]
        return np.hstack([periods, *parts])

    def nodes(self, rule: FloatArray) -> FloatArray:
        """The input "shock", and then the weight, (periods or 1, nodes, columns). `rule` lacks what was hoisted."""
        if not any(tape.outputs["hoisted"] for tape in self.draws.values()):
            return rule[None]
        dates, rule = self.dates[:-1].repeat(len(rule), axis=0), np.tile(rule, (self.periods, 1))
        parts = [tape.evaluate(shock=rule[:, :-1], period=dates)["hoisted"] for tape in self.draws.values()]
        return np.hstack([rule[:, :-1], *parts, rule[:, -1:]]).reshape(self.periods, len(rule) // self.periods, -1)

    @cached_property
    def routines(self) -> dict[str, Routine]:
        return _compiled(self.tapes)


@by_structure
def _compiled(tapes: dict[str, Tape]) -> dict[str, Routine]:
    return compile_routines({name: Request(tape) for name, tape in tapes.items()})


def form_of(specification: Specification, tapes: Mapping[str, Tape] | None = None) -> Form | None:
    """None if the model has no such form. Other `tapes` may read dated parameters, as further Markov variables."""
    tapes, settings, space = tapes or specification.tapes, specification.settings, specification.space
    if specification.kind == "hjb" or space.chain.endogenous or len(space.states) > _MOST_STATES:
        return None
    if {"stopping_value", "tracked", "opening"} & set(tapes) or any(map(any, settings.get("equalities", ()))):
        return None
    unread = ("derived", "errors", "guess", "restarts", *(() if settings.get("horizon") else ("terminal_value",)))
    read = {name: tape for name, tape in tapes.items() if not name.startswith(unread)}
    if any(len(tape.steps) > _LONGEST for tape in read.values()):
        return None
    found = _formed(read, len(settings.get("equalities", ())), space.chain.table.shape[1])
    return found and Form(settings.get("horizon") or 1, *found)


@by_structure
def _formed(tapes: dict[str, Tape], choice_count: int, undated: int) -> Any:
    """An equilibrium model has no choices. Only the first `undated` Markov variables, and the last, differ by line."""
    tapes, calendar = _without_calendar(tapes)
    suffixes = list(map(str, range(choice_count))) or [""]
    moves = [tapes[f"transition{suffix}"] for suffix in suffixes]
    steered = np.flatnonzero(np.any([tape.depends("value", "unknown") for tape in moves], axis=0))
    counts = {tape.inputs["unknown"] for tape in moves}
    if len(steered) != 1 or len(counts) > 1 or max(counts) > _MOST_CONTROLS or choice_count > _MOST_CHOICES:
        return None
    choices = [_Choice(tapes, suffix, int(steered[0])) for suffix in suffixes]
    if not all(choice.cut() for choice in choices) or choices[0].sizes["line"] > _MOST_COLUMNS:
        return None
    draws, shocks = dict[str, Tape](), moves[0].inputs["shock"]
    for k, choice in enumerate(choices):
        draws[str(k)] = choice.hoist_draws(shocks + sum(len(tape.outputs["hoisted"]) for tape in draws.values()))
    for choice in choices:
        choice.sizes["shock"] += sum(len(tape.outputs["hoisted"]) for tape in draws.values())
    written: dict[str, Tape] = {}
    for k, choice in enumerate(choices):
        written |= {
            f"{name}{k}": choice.written(getattr(choice, name)) for name in ("bounds", "system", "ahead", "step")
        }
        for j, following in enumerate([*choices, *[None] * ("terminal_value" in tapes)]):
            written[f"terms{k}_{j}"] = choice.written(choice.terms, following)
    expected = [[written[f"ahead{k}"], written[f"terms{k}_0"]] for k in range(len(choices))]

    def used(name: str) -> Any:
        return np.array([first.uses(name) | second.uses(name) for first, second in expected])

    direct, passing, states = used("point"), used("shock").any(axis=0)[:shocks], moves[0].inputs["state"]
    passing |= np.any([tape.uses("shock") for tape in draws.values()], axis=0)
    lasting, by_line = np.any([choice.lasting for choice in choices], axis=0), used("line")
    if by_line.shape[1] > states + undated:
        by_line[:, states + undated : -1] = False
    if (passing & lasting).any() or any(len(tape.steps) > _MOST_STEPS for tape in written.values()):
        return None
    if choices[0].term_count > _MOST_TERMS or not all(c.holds(own) for c, own in zip(choices, direct, strict=True)):
        return None
    layout = Layout(
        bool(choice_count),
        int(steered[0]),
        tuple(choice.order for choice in choices),
        choices[0].term_count,
        tuple(map(tuple, direct.tolist())),
        tuple((~direct.any(axis=1) & ~by_line.any(axis=1)).tolist()),
        tuple(passing.tolist()),
        tuple(lasting.tolist()),
    )
    return layout, written, {str(k): choice.written(choice.limits) for k, choice in enumerate(choices)}, calendar, draws


def _without_calendar(tapes: dict[str, Tape]) -> tuple[dict[str, Tape], dict[str, Tape]]:
    """Tapes whose input "period" is a row of `Form.dates`, and those that give the rest of that row."""
    heads, bodies, starts = dict[str, Tape](), dict(tapes), {}
    for name, tape in tapes.items():
        if "period" in tape.inputs and tape.uses("period").any():
            starts[name] = 1 + sum(len(head.outputs["hoisted"]) for head in heads.values())
            head, bodies[name] = tape.split({other: True for other in tape.inputs if other != "period"})
            heads[name] = _with_inputs(head, {"period": 1})
    width = 1 + sum(len(head.outputs["hoisted"]) for head in heads.values())
    for name, tape in tapes.items():
        if "period" in tape.inputs:
            bodies[name] = _with_inputs(bodies[name], tape.inputs | {"period": width}, "period", starts.get(name, 0))
    return bodies, heads


def _with_inputs(tape: Tape, inputs: dict[str, int], holder: str = "", start: int = 0) -> Tape:
    """What was hoisted is found in the input `holder`, from `start` on."""
    names, places = list(tape.inputs), {name: (k, 0) for k, name in enumerate(inputs)}
    places["hoisted"] = (places.get(holder, (0, 0))[0], start)
    steps = [
        (op, places[names[a]][0], places[names[a]][1] + b) if op == "input" else (op, a, b) for op, a, b in tape.steps
    ]
    return replace(tape, inputs=inputs, steps=steps)


class _Writer(Recorder):
    _known_origin = ""

    def origin(self) -> str:
        return ""

    def combine(self, op: str, a: int, b: int) -> int:
        """A power's derivative is taken from the power, since that is most of the work."""
        if op == "power" and (exponent := self.steps[b])[::2] == ("subtract", ONE):
            base, lower = Traced(self, a), Traced(self, b)
            at_zero = select(lower < 0, np.inf, select(lower == 0, 1, 0))
            return select(base == 0, at_zero, Traced(self, self.combine(op, a, exponent[1])) / base).step
        return super().combine(op, a, b)

    def of(self, tape: Tape, given: Mapping[str, Any], output: str = "value") -> list[Any]:
        return list(self.replay(tape, **given)[output])


class _Choice:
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
        return True

    def hoist_draws(self, start: int) -> Tape:
        """Take out of the way from p to s' what is the same at every knot and on every line."""
        inputs = self._after.inputs
        head, body = self._after.split({name: True for name in inputs if name not in ("shock", "period")})
        self._after = _with_inputs(body, inputs | {"shock": start + body.inputs["hoisted"]}, "shock", start)
        return _with_inputs(head, {"shock": inputs["shock"], "period": inputs.get("period", 1)})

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
        writer = _Writer(self.sizes)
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

    def _clipped(self, writer: _Writer, at: dict[str, Any]) -> dict[str, Any]:
        """With the controls within their bounds, but for the lead, whose kink is a knot."""
        bounds, x = writer.replay(self._bounds, **at), list(at["unknown"])
        for k in self.order[1:]:
            x[k] = np.minimum(np.maximum(x[k], bounds["lower"][k]), bounds["upper"][k])
        return at | {"unknown": x}

    def bounds(self, writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
        declared, guesses = writer.replay(self._bounds, **self._today(given)), []
        for guess, lower, upper in zip(*(declared[name] for name in ("guess", "lower", "upper")), strict=True):
            inside = np.minimum(np.maximum(lower + 1, 1), upper - 1)
            inside = select(upper - lower < np.inf, (lower + upper) / 2, inside)
            guesses.append(select(np.logical_and(lower <= guess, guess <= upper), guess, inside))
        return [part[k] for part in (guesses, declared["lower"], declared["upper"]) for k in self.order]

    def system(self, writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
        at, expected, slacks = self._today(given), given["expected"], []
        (after,) = writer.of(self._before, at)
        if self._is_bellman:
            paid, (discount,) = writer.replay(self._payoff, **at), writer.of(self._tapes["discount_factor"], at)
            reward, slacks = paid["reward"][0], list(paid["slack"])
            cost, held = _along_p(reward, after, "point")
            others = [-(held[1 + k] + discount * expected[k]) for k in range(1, self._count)]
            rows = [np.log(cost / (discount * expected[0])), *others, after, reward + discount * expected[-1], held[0]]
        else:
            equations = writer.of(self._payoff, at)
            rows = [*(equations[k] for k in self.order), after, 0, 0]
        table = [[row, *slopes_of(row, "point", writer), *slopes_of(row, "expected", writer)] for row in rows]
        return [*(entry for row in table for entry in row), reduce(np.minimum, slacks) if slacks else np.inf]

    def ahead(self, writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
        (following,) = writer.of(self._after, self._today(given))
        return [following, *slopes_of(following, "point", writer)]

    def step(self, writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
        return writer.of(self._transition, self._today(given))

    def terms(self, writer: _Writer, given: Mapping[str, Any], following: _Choice | None) -> list[Any]:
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

    def _marginal(self, writer: _Writer, tomorrow: dict[str, Any]) -> Any:
        """V'. The lead's slopes are not touched by clipping the others."""
        at = self._clipped(writer, tomorrow)
        return _along_p(writer.of(self._payoff, at, "reward")[0], writer.of(self._before, at)[0], "next_point")[1][0]

    def limits(self, writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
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

        def both(writer: _Writer, given: Mapping[str, Any]) -> list[Any]:
            at = self._today(given)
            rows = [*writer.of(self._before, at), writer.of(self._transition, at)[self._own]]
            rows += [*(writer.of(self._payoff, at, "slack") if self._is_bellman else ())]
            return [entry for row in rows for entry in (row, slopes_of(row, "point", writer)[1])]

        tape = self.written(both)

        def at(lead: Any) -> list[Any]:
            return writer.of(tape, {**given, "point": [s, lead, *moved[1:]]})

        p, slope, _, rise, *slacks = at(guess[0])
        found = [*guess, p, rise * slope, *at(lower[0])[:3:2], slope, *at(upper[0])[:3:2], -slope]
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
