"""The expressions in today's states through which alone a model's tapes read them.

Each step of a tape is split into a sum of two parts: a *known* part, which is a function of the state, the Markov state
and the period, and a rest that needs an unknown or a shock. Sums and known factors keep the two apart. Any other
operation on a step that has a rest *reads* its known part, and so does an output. In a budget such as
c = 1 + debt - R b - p (house - h), the known part is 1 - R b + p h, although no step computes it.
"""

from collections.abc import Mapping
from dataclasses import replace

from sparsegrid.solvers.tracing.builder import ZERO, Builder
from sparsegrid.solvers.tracing.operations import LEAVES, TESTS
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure

TODAY = ("state", "markov", "period")

_SUMS = ("add", "subtract", "negative")
_SWITCHES = ("only_if", "branch")  # they multiply their second operand by 0 or 1
_UNARY_KINKS = ("fabs", "sign", "floor", "ceil", "trunc", "rint", "logical_not")
_KINKS = (*TESTS, "maximum", "minimum", "copysign", "remainder", "fmod", "floor_divide")
_BRANCHING = (*_SWITCHES, *_UNARY_KINKS, *_KINKS)


@by_structure
def read_by(tapes: tuple[Tape, ...], sizes: dict[str, int]) -> Tape:
    """Those expressions as the output "value", in the order of their first use. Its inputs have these `sizes`."""
    builder = Builder(sizes)
    read = [step for tape in tapes for step in _read(tape, builder)]
    tape = builder.tape({"value": read})
    masks = depending(tape)
    return replace(tape, outputs={"value": [k for k in dict.fromkeys(tape.outputs["value"]) if masks[k]]})


def depending(tape: Tape, name: str = "state") -> list[int]:
    """For each step, a bit for each element of this input that it depends on."""
    group, masks = list(tape.inputs).index(name), list[int]()
    for op, a, b in tape.steps:
        masks.append(((op, a) == ("input", group)) << b if op in LEAVES else masks[a] | masks[b])
    return masks


def has_kink(tape: Tape, state: int) -> bool:
    """Whether a branch may hang on this state."""
    masks = depending(tape)
    tested = (a if op in _SWITCHES else k for k, (op, a, _) in enumerate(tape.steps) if op in _BRANCHING)
    return any(masks[k] >> state & 1 for k in tested)


def with_twins(tape: Tape) -> list[Tape]:
    """The tape, and the same with smooth operations for its kinks.

    A sample of states can miss a branch. It cannot miss that an identity fails between smooth functions.
    """
    masks, twins = depending(tape), [tape]
    for binary in ("add", "logaddexp"):
        smooth: Mapping[str, str] = dict.fromkeys(_KINKS, binary) | dict.fromkeys(_UNARY_KINKS, "arctan")
        steps = [
            ("multiply" if op in _SWITCHES and masks[a] else smooth.get(op, op) if mask else op, a, b)
            for (op, a, b), mask in zip(tape.steps, masks, strict=True)
        ]
        twins += [replace(tape, steps=steps)] if steps != tape.steps else []
    return twins


def _read(tape: Tape, builder: Builder) -> list[int]:
    groups = [list(builder.sizes).index(name) if name in builder.sizes else None for name in tape.inputs]
    known, rest, read = list[int](), list[bool](), list[int]()
    for op, a, b in tape.steps:
        part, has_rest = ZERO, op not in LEAVES and (rest[a] or rest[b])
        if op == "input":
            part, has_rest = (ZERO, True) if (group := groups[a]) is None else (builder.record(op, group, b), False)
        elif op in LEAVES:
            part = builder.constant(tape.constants[a]) if op == "constant" else builder.record(op, a, b)
        elif not has_rest:
            part = builder.record(op, known[a], known[b])
        elif op in _SUMS:
            part = known[a] if known[b] == ZERO else builder.combine(op, known[a], known[b])
        elif (op in ("multiply", "divide") and not rest[b]) or (op in ("multiply", *_SWITCHES) and not rest[a]):
            factor, other = (b, a) if rest[a] else (a, b)
            read.append(known[factor])
            part = ZERO if known[other] == ZERO else builder.record(op, known[a], known[b])
        else:
            read += known[a], known[b]
        known.append(part)
        rest.append(has_rest)
    return read + [known[step] for steps in tape.outputs.values() for step in steps]
