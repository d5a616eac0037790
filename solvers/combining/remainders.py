"""Give what is left of a budget an interpolant of its own.

With wealth as the state, consumption is wealth less several positions, each far larger than it. If tomorrow's is worked
out from their interpolants, it gets all their errors, and marginal utility magnifies those. So a sum of several
unknowns that `expected` divides by, or takes a power or the log of, becomes one more unknown, which users never see.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from sparsegrid.solvers.combining.coordinates import Inputs, differ, only
from sparsegrid.solvers.combining.expressions import depending
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.specification.variables import Variable, Variables
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder

OWN = ("state", "markov", "unknown")  # the inputs of one period


def with_remainders(
    whole: Specification, tomorrows: Tape, sample: Inputs, fits: Callable[[Tape], bool]
) -> Specification:
    """`tomorrows` is `expected`, with today's names for tomorrow's inputs. A sum `fits` if the coordinates give it."""
    size, groups, values = tomorrows.inputs["unknown"], list[list[int]](), list[Any]()
    inputs = {name: np.zeros(n) for name, n in tomorrows.inputs.items()} | sample
    inputs["unknown"] = np.random.default_rng(0).uniform(0.1, 0.9, (len(sample["state"]), size))
    for step in (step for step in _sums(tomorrows) if fits(only(tomorrows, [step]))):
        found = only(tomorrows, [step]).evaluate(**inputs)["value"]
        if (same := next((k for k, each in enumerate(values) if not differ(each, found)[0]), None)) is None:
            groups.append([step])
            values.append(found)
        else:
            groups[same].append(step)
    if not groups:
        return whole
    guesses = whole.tapes["unknowns"].evaluate(**sample)["guess"]
    tapes = _extended(whole.tapes, tomorrows, tuple(map(tuple, groups)), bool(np.isnan(guesses).all(axis=0).any()))
    taken = {name for group in (whole.space.states, *whole.variables.values()) for name in group.names}
    names = (name for k in count(1) if (name := f"remainder{k}") not in taken)
    more = Variables(tuple(Variable(next(names)) for _ in groups))
    longer = ("unknown", "output", *["error"] * (not whole.tapes["errors"].outputs["value"]))
    return replace(whole, tapes=tapes, variables=whole.variables | {key: whole.variables[key] + more for key in longer})


def _sums(tape: Tape) -> list[int]:
    """The innermost of those that are a divisor, a base or a logarithm's argument, and that need only one period."""
    unknowns, found, holds = depending(tape, "unknown"), [], list[bool]()
    other = tape.reached({name: name not in OWN for name in tape.inputs})
    bent = {b if op == "divide" else a for op, a, b in tape.steps if op in ("divide", "power", "log", "sqrt")}
    for step, (op, a, b) in enumerate(tape.steps):
        within = op not in LEAVES and (holds[a] or holds[b])
        is_one = op in ("add", "subtract") and step in bent and unknowns[step].bit_count() > 1
        found += [step] * (is_one := is_one and not within and not other[step])
        holds.append(within or is_one)
    return found


@by_structure
def _extended(
    tapes: dict[str, Tape], tomorrows: Tape, groups: tuple[tuple[int, ...], ...], lacks_guess: bool
) -> dict[str, Tape]:
    """Each group holds the steps of `expected` that give one sum."""
    size, sums = tomorrows.inputs["unknown"], only(tomorrows, [group[0] for group in groups])
    steps, place = list(tomorrows.steps), list(tomorrows.inputs).index("unknown")
    for index, group in enumerate(groups):
        for step in group:
            steps[step] = "input", place, size + index
    tapes = tapes | {"expected": replace(tapes["expected"], steps=steps).select("value")}
    tapes = {
        name: replace(tape, inputs={key: n + len(groups) * key.endswith("unknown") for key, n in tape.inputs.items()})
        for name, tape in tapes.items()
    }
    for name in ("unknowns", "equations"):
        recorder = Recorder(tapes[name].inputs)
        given: dict[str, Any] = {key: recorder.input(key) for key in recorder.sizes}
        outputs = {key: list(each) for key, each in recorder.replay(tapes[name], **given).items()}
        at = dict.fromkeys(sums.inputs, ()) | given | {"unknown": outputs.get("guess") or given["unknown"]}
        found = recorder.replay(sums, **at)["value"]
        if name == "equations":
            outputs["value"] += list(given["unknown"][size:] - found)
        else:
            outputs["guess"] += [np.nan] * len(groups) if lacks_guess else list(found)
            outputs["lower"] += [-np.inf] * len(groups)
            outputs["upper"] += [np.inf] * len(groups)
        tapes[name] = recorder.finish(outputs)
    return tapes
