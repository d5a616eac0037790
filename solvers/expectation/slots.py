"""Give every compiled routine the same inputs in the same order, so that a kernel fills each once, by its name."""

from collections.abc import Mapping
from dataclasses import replace

from sparsegrid.solvers.tracing.compiler import Request, Routine, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure

# As in the enum of _kernel.pxd. "position" and "stored" are where an interpolant was called, and what it gave.
SLOTS = (
    *("state", "markov", "period", "unknown", "shock", "next_markov", "position", "stored", "expected", "multiplier"),
    *("memory", "hoisted_transition", "hoisted_integrand"),
)


def renamed(tape: Tape, names: Mapping[str, str]) -> Tape:
    """The same function, with other names for some inputs."""
    return replace(tape, inputs={names.get(name, name): size for name, size in tape.inputs.items()})


def compile_in_slots(requests: Mapping[str, Request]) -> dict[str, Routine]:
    return compile_routines(in_slots(dict(requests)))


@by_structure
def in_slots(requests: dict[str, Request]) -> dict[str, Request]:
    return {name: replace(asked, tape=_in_slots(asked.tape)) for name, asked in requests.items()}


def _in_slots(tape: Tape) -> Tape:
    groups = [SLOTS.index(name) for name in tape.inputs]
    steps = [(op, groups[a], b) if op == "input" else (op, a, b) for op, a, b in tape.steps]
    return replace(tape, inputs={name: tape.inputs.get(name, 0) for name in SLOTS}, steps=steps)
