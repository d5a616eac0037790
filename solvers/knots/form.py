"""Read from a model's tapes whether endogenous grid points apply to it. choice.py has the mathematics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.knots.choice import Choice
from sparsegrid.solvers.knots.rewriting import without_calendar, without_equality
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.compiler import Request, Routine, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure

# What the kernels have room for.
_MOST_CONTROLS, _MOST_TERMS, _MOST_CHOICES, _MOST_STATES, _MOST_COLUMNS, _MOST_STEPS = 5, 7, 5, 4, 60, 2048
_LONGEST = 20_000  # steps of one of the model's own tapes, most of which may be tables by age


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
    limits: dict[str, Tape]  # see `Choice.limits`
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
        nodes = np.hstack([rule[:, :-1], *parts, rule[:, -1:]])
        if self.periods > 1:  # a shock that does nothing in some period, as to a pension, needs one node there
            read = [tape.uses("shock") for name, tape in self.tapes.items() if name.startswith(("ahead", "terms"))]
            keys = np.column_stack([dates[:, 0], nodes[:, :-1][:, np.any(read, axis=0)]])
            order = np.lexsort(keys.T)
            firsts = np.flatnonzero(np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1)))
            nodes[:, -1], nodes[order[firsts], -1] = 0, np.add.reduceat(rule[order, -1], firsts)
        return nodes.reshape(self.periods, len(rule) // self.periods, -1)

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
    if {"stopping_value", "tracked", "opening"} & set(tapes):
        return None
    if any(tape.outputs["value"] for name, tape in tapes.items() if name.startswith("restarts")):  # known maxima
        return None
    unread = ("derived", "errors", "guess", "restarts", *(() if settings.get("horizon") else ("terminal_value",)))
    read = {name: tape for name, tape in tapes.items() if not name.startswith(unread)}
    if any(len(tape.steps) > _LONGEST for tape in read.values()):
        return None
    found = _formed(read, tuple(map(tuple, settings.get("equalities", ()))), space.chain.table.shape[1])
    return found and Form(settings.get("horizon") or 1, *found)


@by_structure
def _formed(tapes: dict[str, Tape], equalities: tuple[tuple[bool, ...], ...], undated: int) -> Any:
    """An equilibrium model has no choices. Only the first `undated` Markov variables, and the last, differ by line."""
    tapes, calendar = without_calendar(tapes)
    suffixes = list(map(str, range(len(equalities)))) or [""]
    for suffix, flags in zip(suffixes, equalities, strict=False):
        for row in np.flatnonzero(flags).tolist():
            if not (tapes := without_equality(tapes, suffix, row) or {}):
                return None
    moves = [tapes[f"transition{suffix}"] for suffix in suffixes]
    steered = np.flatnonzero(np.any([tape.depends("value", "unknown") for tape in moves], axis=0))
    counts = {tape.inputs["unknown"] for tape in moves}
    if len(steered) != 1 or len(counts) > 1 or max(counts) > _MOST_CONTROLS or len(suffixes) > _MOST_CHOICES:
        return None
    choices = [Choice(tapes, suffix, int(steered[0])) for suffix in suffixes]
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
        bool(equalities),
        int(steered[0]),
        tuple(choice.order for choice in choices),
        choices[0].term_count,
        tuple(map(tuple, direct.tolist())),
        tuple((~direct.any(axis=1) & ~by_line.any(axis=1)).tolist()),
        tuple(passing.tolist()),
        tuple(lasting.tolist()),
    )
    return layout, written, {str(k): choice.written(choice.limits) for k, choice in enumerate(choices)}, calendar, draws
