"""The same model with fewer states: its tapes take the grid's states, and its transition gives them.

Bounds, constraints, rewards and equations read the user's states through the coordinates alone. A guess, and what is
only reported, may read them apart. It is given a state in the box that has the same coordinates.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.combining.coordinates import Coordinates, Inputs, differ, fewest
from sparsegrid.solvers.combining.expressions import TODAY, read_by
from sparsegrid.solvers.combining.ranges import Range, between, ranges, stretched
from sparsegrid.solvers.combining.remainders import OWN, with_remainders
from sparsegrid.solvers.expectation.slots import renamed
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.declarations import State
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Combination, Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import select

_ALONG_PATHS = ("tracked", "opening")  # tapes that no solve reads
_LOOSE = ("guess", "restarts", "derived")  # tapes, and outputs, on which the solution does not depend
_TOMORROW = {f"next_{name}": name for name in OWN} | {name: f"past_{name}" for name in OWN}
_SAMPLE = 256  # states, or as many as have each Markov state in each period


def with_fewer_states(
    kind: type[Problem], whole: Specification, kept: Collection[str] = (), bounds: Any = None
) -> Specification | None:
    """None if no states can be combined. Those that are `kept` never are. `bounds` are those of the option."""
    names = whole.space.states.names
    given = {name: pair for name, pair in bounds.items() if name in names} if isinstance(bounds, Mapping) else {}
    if given:
        whole = replace(whole, space=whole.space.declaring(given, False).with_bounds(given))
    if (found := _coordinates(whole, whole.space.chain.table, kept)) is None:
        return None
    whole = replace(whole, space=kind(whole).first_region()) if whole.space.unbounded.any() else whole
    return _in(found, whole, None, tuple(given))


def combined_like(solved: Specification, whole: Specification) -> Specification | None:
    """A model at other parameters, in the coordinates of one that was `solved`. None if they no longer suffice."""
    if (old := solved.combination) is None:
        return whole
    space, last = whole.space, old.whole.space
    if space.states != last.states:
        return None
    limits = np.where(np.isin(space.states.names, old.bounded), last.limits, space.limits)
    lower, upper = np.where(np.isinf(limits), [last.lower, last.upper], limits)
    box = replace(space.box, lower=lower, upper=upper)
    whole = replace(whole, space=replace(space, limits=limits, declared=limits, box=box, domain=box))
    if (np.isinf(limits) != np.isinf(last.limits)).any() or (lower >= upper).any():
        return None
    if (found := _coordinates(whole, space.chain.table, solved.space.states.names, old)) is None:
        return None
    fewer = _in(found, whole, old.visited, old.bounded)
    return fewer if fewer.space.states == solved.space.states else None


def dated_like(solved: Specification, tapes: dict[str, Tape], tables: FloatArray) -> Specification | None:
    """The same for tapes that read dated parameters from a chain's `tables`, whose last is the `solved` one's."""
    old = solved.combination
    assert old is not None
    whole, table = replace(old.whole, tapes=tapes), tables.reshape(-1, tables.shape[2])
    if (found := _coordinates(whole, table, solved.space.states.names, old)) is None:
        return None
    ours, theirs = (_samples(whole, rows)[0] for rows in (tables[-1], old.whole.space.chain.table))
    fewer, new = _restated(found, whole, table, ranges(found, whole, ours))
    now, before = new.coordinates.evaluate(**ours)["value"], old.coordinates.evaluate(**theirs)["value"]
    if fewer.variables != solved.variables or now.shape != before.shape or differ(before, now).any():
        return None
    return replace(solved, tapes=fewer.tapes, combination=new._replace(visited=old.visited))


def _coordinates(
    whole: Specification, table: FloatArray, kept: Collection[str], old: Combination | None = None
) -> Coordinates | None:
    """Those that serve in each row of this table of Markov variables."""
    space = whole.space
    if len(space.states) < 2 or whole.kind == "hjb":
        return None
    strict = {name: tape.select(*_strict(name, tape)) for name, tape in whole.tapes.items()}
    if "terminal_value" in strict:
        strict["terminal_value"] = _at_period(strict["terminal_value"], whole.settings.get("horizon") or 0)
    if "expected" in strict and "next_state" not in strict["expected"].inputs:  # it reads only tomorrow
        del strict["expected"]
    sizes = dict(zip(TODAY, (len(space.states), table.shape[1], 1), strict=True))
    stay, samples = space.box.whole | np.isin(space.states.names, list(kept)), cache(lambda: _samples(whole, table))
    found = fewest(read_by(tuple(strict.values()), sizes), stay, space.box, samples)
    return _oriented(found, samples()[0], old) if found.combined else None


def _in(
    found: Coordinates, whole: Specification, visited: FloatArray | None, bounded: tuple[str, ...]
) -> Specification:
    table = whole.space.chain.table
    spans = ranges(found, whole, _samples(whole, table)[0])
    fewer, combination = _restated(found, whole, table, spans)
    space = _space(found, combination.coordinates, whole.space, {k: span.limits for k, span in spans.items()})
    return replace(fewer, space=space, combination=combination._replace(visited=visited, bounded=bounded))


def _restated(
    found: Coordinates, whole: Specification, table: FloatArray, spans: Mapping[int, Range]
) -> tuple[Specification, Combination]:
    """The model in these coordinates, but for its space."""
    (inside, wide), reads_apart = _samples(whole, table), False
    model = replace(whole, tapes={name: tape for name, tape in whole.tapes.items() if name not in _ALONG_PATHS})

    def fits(tape: Tape) -> bool:
        return not found.missed(read_by((tape,), found.expressions.inputs), wide).any()

    if "expected" in model.tapes:
        model = with_remainders(model, _as_today(model.tapes["expected"]), inside, fits)
        reads_apart = not fits(_as_today(model.tapes["expected"]))
    own = stretched(found, spans, inside)
    maps = {"forward": own.forward(), "backward": own.backward(), "example": own.backward(partial(between, own, spans))}
    maps["within"] = _clipped(maps["example"], whole.space.box)
    tapes = _rewritten(model.tapes, maps, whole.settings.get("horizon"), reads_apart)
    return replace(model, tapes=tapes), Combination(whole, maps["forward"], maps["example"])


def _as_today(expected: Tape) -> Tape:
    """With today's names for tomorrow's inputs."""
    return renamed(expected, _TOMORROW) if "next_state" in expected.inputs else expected


def _strict(name: str, tape: Tape) -> list[str]:
    """The outputs on which the solution depends."""
    return (
        [] if name.startswith((*_LOOSE, *_ALONG_PATHS)) else [output for output in tape.outputs if output not in _LOOSE]
    )


def _at_period(tape: Tape, period: int) -> Tape:
    group = list(tape.inputs).index("period") if "period" in tape.inputs else None
    return replace(
        tape, steps=[("integer", period, 0) if step[:2] == ("input", group) else step for step in tape.steps]
    )


def _samples(whole: Specification, table: FloatArray) -> tuple[Inputs, Inputs]:
    """Of the box; and the same with every other state up to a width beyond it."""
    box, periods, random = whole.space.box, whole.settings.get("horizon") or 1, np.random.default_rng(0)
    count = max(_SAMPLE, 2 * len(table) * periods)
    period, markov = np.divmod(np.arange(count) // 2 % (len(table) * periods), len(table))
    inside = {"state": box.draw(random, count), "markov": table[markov], "period": period[:, None].astype(np.float64)}
    wide, middle = inside["state"].copy(), sum(box.box) / 2
    wide[::2] = box.snapped(box.states(middle + 3 * (box.coordinates(wide[::2]) - middle)))
    return inside, inside | {"state": wide}


def _oriented(found: Coordinates, sample: Inputs, old: Combination | None) -> Coordinates:
    """So that each coordinate is mostly positive, as wealth is; or so that it rises with the `old` one."""
    values = found.forward().evaluate(**sample)["value"]
    if old is not None and len(old.coordinates.outputs["value"]) == values.shape[1]:
        table = old.whole.space.chain.table
        markov = table[sample["markov"][:, 0].astype(np.intp) % len(table)]
        before = old.coordinates.evaluate(**sample | {"markov": markov})["value"]
        values = values * (before - before.mean(axis=0))
    signs = dict(zip(found.places, np.where(values.mean(axis=0) < 0, -1.0, 1.0).tolist(), strict=True))
    return replace(found, combined=[each._replace(sign=signs[each.pivot]) for each in found.combined])


def _clipped(example: Tape, box: Domain) -> Tape:
    recorder = Recorder(example.inputs)
    states = recorder.replay(example, **{name: recorder.input(name) for name in TODAY})["value"]
    ends = zip(states, box.lower.tolist(), box.upper.tolist(), strict=True)
    return recorder.finish({"value": [np.minimum(np.maximum(x, low), high) for x, low, high in ends]})


def _space(found: Coordinates, forward: Tape, space: StateSpace, limits: Mapping[int, list[float]]) -> StateSpace:
    names, combined = space.states.names, {each.pivot: each.states for each in found.combined}
    today = {"state": np.where(np.isnan(space.guess), space.centre, space.guess), "period": np.zeros(1)}
    guesses = space.chain.rough_shares() @ forward.evaluate(**today, markov=space.chain.table)["value"]
    states = {}
    for k, guess in zip(found.places, np.broadcast_to(guesses, len(found.places)).tolist(), strict=True):
        name, (low, high) = names[k], limits.get(k, space.limits[:, k].tolist())
        scale = "log" if space.box.logs[k] else "linear" if space.linear[k] and not space.box.whole[k] else None
        if k in combined:
            name, guess = "_and_".join(names[j] for j in combined[k]), min(max(guess, low), high)
            name += "_combined" * (name in names)
            scale = "log" if space.box.logs[combined[k]].any() and low > 0 else None
        else:
            guess = space.guess.item(k)
        given = (x if np.isfinite(x) else None for x in (low, high, guess))
        states[name] = State(next(given), next(given), guess=next(given), scale=scale, integer=bool(space.box.whole[k]))
    return replace(StateSpace.of(states), chain=space.chain, shocks=space.shocks)


@by_structure
def _rewritten(tapes: dict[str, Tape], maps: dict[str, Tape], horizon: int | None, apart: bool) -> dict[str, Tape]:
    """If `expected` reads tomorrow's states `apart`, as a return on capital does, it gets them from the transition."""
    moves = tapes["transition"] if apart else None
    return {
        name: _one(name, tape, maps, horizon, moves if name == "expected" else None) for name, tape in tapes.items()
    }


def _one(name: str, tape: Tape, maps: dict[str, Tape], horizon: int | None, transition: Tape | None) -> Tape:
    count, inputs = maps["backward"].inputs["state"], tape.inputs
    if transition is not None:
        inputs = transition.inputs | {"next_state": count, "next_unknown": inputs["unknown"]}
    recorder = Recorder({key: count if key.endswith("state") else size for key, size in inputs.items()})
    given: dict[str, Any] = {key: recorder.input(key) for key in inputs}

    def mapped(way: str, state: Any, is_next: bool = False) -> Any:
        period = given.get("period", [0])
        if horizon and (is_next or name == "terminal_value"):  # the last period's coordinates serve after it too
            period = [np.minimum(period[0] + int(is_next), horizon - 1)]
        markov = given["next_markov" if is_next else "markov"]
        return recorder.replay(maps[way], state=state, markov=markov, period=period)["value"]

    at = given | {"state": mapped("backward", given["state"])}
    if transition is not None:
        at["next_state"] = recorder.replay(transition, **at)["value"]
        at = at if "next_state" in tape.inputs else {key: at[f"next_{key}"] for key in tape.inputs}
    elif "next_state" in inputs:
        at["next_state"] = mapped("backward", given["next_state"], is_next=True)
    outputs = recorder.replay(tape, **at)
    for output in (output for output in tape.outputs if output not in _strict(name, tape)):
        states = (mapped(way, given["state"]) for way in ("example", "within"))
        exact, near = (recorder.replay(tape, **given | {"state": state})[output] for state in states)
        outputs[output] = [select(x == x, x, y) for x, y in zip(exact, near, strict=True)]
    if name.startswith("transition"):
        outputs["value"] = mapped("forward", outputs["value"], is_next=True)
    return recorder.finish(outputs)
