"""States whose next value is given only by a condition, such as a share of wealth that depends on tomorrow's prices.

Such a state's value in each next Markov state becomes one more unknown, and the condition there its equation. The
condition needs tomorrow's unknowns, so it reaches the equations as an expectation that is zero in all other states.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.variables import Variable, Variables
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import select


def with_implicit_states(
    space: StateSpace,
    tapes: Mapping[str, Tape],
    variables: Mapping[str, Variables],
    conditions: Tape,
    implicit: Variables,
) -> tuple[dict[str, Tape], dict[str, Variables]]:
    """`tapes["transition"]` gives the other states. The new unknowns of a state w are next_w0, next_w1, ...."""
    if space.shocks.spread.any():
        raise ModelError(
            "an implicit state is solved for in each next Markov state, so write the shocks as a MarkovChain"
        )
    named = {member.name for member in implicit}
    is_implicit = [member.name in named for member in space.states for _ in member.names]
    places = space.states.split(np.arange(len(space.states)))
    rows = [int(k) for member in implicit for k in np.atleast_1d(places[member.name])]
    count, n, means = len(space.chain), len(variables["unknown"]), len(variables["expected"])
    added = Variables(
        tuple(
            Variable(f"next_{space.states.names[k]}" + "_s" * space.states.names[k][-1].isdigit(), count, 0)
            for k in rows
        )
    )
    chances = Variables((Variable("chance_of_state", count, 0),))
    grown = {"unknown": variables["unknown"] + added, "expected": variables["expected"] + added + chances}
    sizes = {name: len(both) for name, both in grown.items()} | {"next_unknown": len(grown["unknown"])}

    def replayed(tape: Tape, recorder: Recorder | None = None, **others: Any) -> tuple[Recorder, dict[str, Any]]:
        recorder = recorder or Recorder({name: sizes.get(name, size) for name, size in tape.inputs.items()})
        return recorder, recorder.replay(tape, **{name: recorder.input(name) for name in recorder.sizes} | others)

    recorder, declared = replayed(tapes["unknowns"])
    starts = [recorder.input("state")[k] for k in rows for _ in range(count)]
    more = {"guess": starts, "lower": [-np.inf] * len(added), "upper": [np.inf] * len(added)}
    new = {"unknowns": recorder.finish({part: [*declared[part], *more[part]] for part in more})}

    recorder, moved = replayed(tapes["transition"])
    arrived = [recorder.input("next_markov")[0] == index for index in range(count)]
    values = recorder.input("unknown")[n:].reshape(len(rows), count)
    chosen = {
        k: sum(select(here, x, 0) for here, x in zip(arrived, own, strict=True))
        for k, own in zip(rows, values, strict=True)
    }
    explicit = iter(moved["value"])
    new["transition"] = recorder.finish(
        {"value": [chosen[k] if so else next(explicit) for k, so in enumerate(is_implicit)]}
    )

    recorder, residuals = replayed(conditions)
    tomorrow = {name: recorder.input(f"next_{name}") for name in ("state", "markov", "unknown")}
    _, terms = replayed(tapes["expected"], recorder, **({} if "next_state" in tapes["expected"].inputs else tomorrow))
    arrived = [tomorrow["markov"][0] == index for index in range(count)]
    apart = [select(here, residual, 0) for residual in (*residuals["value"], 1) for here in arrived]
    new["expected"] = recorder.finish({"value": [*terms["value"], *apart]})

    recorder, equations = replayed(tapes["equations"])
    *gaps, chance = recorder.input("expected")[means:].reshape(-1, count)
    stays = recorder.input("unknown")[n:].reshape(-1, count) - recorder.input("state")[rows][:, None]
    settled = [
        select(chance[j] > 0, gap[j] / chance[j], stay[j])
        for gap, stay in zip(gaps, stays, strict=True)
        for j in range(count)
    ]
    new["equations"] = recorder.finish({"value": [*equations["value"], *settled]})

    for name in [name for name in tapes if name not in new]:
        recorder, same = replayed(tapes[name])
        new[name] = recorder.finish(same)
    return new, dict(variables) | grown
