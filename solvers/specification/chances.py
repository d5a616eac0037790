"""Probabilities of tomorrow's Markov state that depend on today's state and choices.

A tape gives them. The chain's own matrix is then even, 1 / n everywhere, and is what the kernels sum with. So each term
of an expectation is multiplied by n p, where p is the probability of the Markov state that it belongs to. The slopes
of p then come with those of the term.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import select

CHANCES = "markov_probabilities"  # the user's method, and its tape. In a Bellman model the choice's number follows
_ROUNDING = 1e-8  # of their sum


def has_chances(specification: Specification) -> bool:
    return any(name.startswith(CHANCES) for name in specification.tapes)


def traced_chances(
    specification: Specification, recorder: Recorder, today: Mapping[str, Any], suffix: str = ""
) -> list[Any]:
    """One for each state of the chain. In a transition, today's date has states of its own, first, and those get 0."""
    found = list(recorder.replay(specification.tapes[CHANCES + suffix], **today)["value"])
    return [0] * (len(specification.space.chain) - len(found)) + found


def chances_at(specification: Specification, today: Mapping[str, FloatArray], suffix: str = "") -> FloatArray:
    """The same in numbers, (q, n), whether or not they depend on the economy. `today` includes the "unknown"."""
    chain = specification.space.chain
    if (tape := specification.tapes.get(CHANCES + suffix)) is None:
        return chain.matrix[today["markov"][:, 0].astype(np.intp)]
    found = tape.evaluate(**today)["value"]
    return np.pad(found, ((0, 0), (len(chain) - found.shape[1], 0)))


def chain_under(chain: MarkovChain, chances: FloatArray) -> MarkovChain:
    """The chain whose matrix is always these chances (n, n). A row that is no distribution is made one."""
    rows = np.nan_to_num(chances).clip(0, 1)
    rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
    return chain.with_values(rows / rows.sum(axis=1, keepdims=True))


def weighted(specification: Specification, integrand: Tape, suffix: str = "") -> Tape:
    """The integrand whose mean under the chain's matrix is this one's mean under the true probabilities."""
    if (tape := specification.tapes.get(CHANCES + suffix)) is None:
        return integrand
    recorder = Recorder(tape.inputs | {"next_markov": tape.inputs["markov"]} | integrand.inputs)
    given = {name: recorder.input(name) for name in recorder.sizes}
    chances = enumerate(traced_chances(specification, recorder, given, suffix))
    ratio = len(tape.outputs["value"]) * sum(select(given["next_markov"][0] == j, p, 0) for j, p in chances)
    # What cannot happen adds nothing, not even NaN. But a probability that is 0 may have a slope.
    terms = recorder.replay(integrand, **given)["value"]
    return recorder.finish({"value": [select(np.logical_or(ratio != 0, abs(t) < np.inf), ratio * t, 0) for t in terms]})


def chances_shapes(
    specification: Specification, inputs: list[str], suffix: str = ""
) -> dict[str, tuple[list[str], dict[str, int]]]:
    """For `Specification.require_shapes`."""
    chain = specification.space.chain
    if (CHANCES + suffix in specification.tapes) != chain.endogenous:
        raise ValueError("the model's equations do not fit its Markov chain")
    return {CHANCES + suffix: (inputs, {"value": len(chain)})} if chain.endogenous else {}


def require_probabilities(
    specification: Specification, chances: FloatArray, today: Mapping[str, FloatArray], when: str, leeway: float = 1e-6
) -> None:
    """Raise a ModelError at the first row that is no distribution. Each entry may miss [0, 1] by the `leeway`."""
    for row in np.flatnonzero(np.abs(chances.sum(axis=1) - 1) > _ROUNDING * np.abs(chances).sum(axis=1))[:1]:
        what = f"{when}, the probabilities sum to {chances[row].sum():.10g}"
        raise specification.fault(CHANCES, what, today, row, "those from each Markov state must sum to 1")
    for row, column in np.argwhere(~((-leeway <= chances) & (chances <= 1 + leeway)))[:1]:
        what = f"{when}, the probability of moving to Markov state {column} is {chances[row, column]:.6g}"
        advice = "keep it between 0 and 1, by its formula or by bounds on what it depends on"
        raise specification.fault(CHANCES, what, today, row, advice)


def check_guessed_chances(specification: Specification, today: Mapping[str, FloatArray], suffix: str = "") -> None:
    """At those of these states that are within the bounds that the user gave."""
    if specification.space.chain.endogenous:
        inside = ~specification.space.declared_box.is_outside(today["state"]).any(axis=1)
        today = {name: rows[inside] for name, rows in today.items()}
        require_probabilities(specification, chances_at(specification, today, suffix), today, "with the guess")
