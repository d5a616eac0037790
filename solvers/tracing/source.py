"""Write tapes as C."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape

_PART = 250  # steps in one C function: a compiler's time grows faster than a function's length
_SHORTEST_RUN = 8  # of exponentials that are worth taking together
_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_ARGUMENTS = "const double **in, double **out, double *restrict work"


def with_runs_marked(tape: Tape) -> Tape:
    """Put "exp_in_run" for exponentials that come in a long run, and do not depend on each other."""
    steps = list(tape.steps)
    for index in (index for run in _runs(tape, "exp") if len(run) >= _SHORTEST_RUN for index in run):
        steps[index] = ("exp_in_run", *steps[index][1:])
    return replace(tape, steps=steps)


def _runs(tape: Tape, name: str) -> list[list[int]]:
    runs: list[list[int]] = [[]]
    for index, (op, a, _) in enumerate(tape.steps):
        if op not in LEAVES and runs[-1] and (op != name or (a >= runs[-1][0] and tape.steps[a][0] not in LEAVES)):
            runs.append([])
        if op == name:
            runs[-1].append(index)
    return [run for run in runs if run]


def c_function(tape: Tape) -> tuple[str, int]:
    """The text of a routine, with @ for its name, and the floats of scratch that it needs.

    Results that a later part of the routine uses are passed on in the scratch.
    """
    computed = [index for index, (op, _, _) in enumerate(tape.steps) if op not in LEAVES]
    part_of = {index: place // _PART for place, index in enumerate(computed)}
    runs = {run[0]: run for run in _runs(tape, "exp_in_run")}
    part_of |= {index: part_of[first] for first, run in runs.items() for index in run}
    passed = {
        i for index in computed for i in tape.steps[index][1:] if part_of.get(i, part_of[index]) != part_of[index]
    }
    in_runs = {index for run in runs.values() for index in run}
    slots = {index: slot for slot, index in enumerate([*sorted(in_runs), *sorted(passed - in_runs)])}
    parts: list[list[str]] = [[] for _ in range(len(computed) // _PART + 1)]

    def value(index: int, part: int) -> str:
        op, a, b = tape.steps[index]
        if op in LEAVES:
            return f"({a}.0)" if op == "integer" else f"in{a}[{b}]" if op == "input" else f"constants[{a}]"
        return f"v{index}" if part_of[index] == part and index not in in_runs else f"work[{slots[index]}]"

    stores: dict[int, list[str]] = {}
    for group, ids in enumerate(tape.outputs.values()):
        for element, index in enumerate(ids):
            stores.setdefault(index, []).append(f"out{group}[{element}]={value(index, part_of.get(index, 0))};")
    for index, (op, a, b) in enumerate(tape.steps):
        part = part_of.get(index, 0)
        if index in runs:  # its arguments go after all the results
            parts[part] += [
                f"work[{len(slots) + k}]={value(tape.steps[i][1], part)};" for k, i in enumerate(runs[index])
            ]
            parts[part].append(f"sg_exponentials({len(runs[index])},work+{len(slots)},work+{slots[index]});")
        elif op not in LEAVES and index not in in_runs:
            left, right = value(a, part), value(b, part)
            result = f"{left}{_INFIX[op]}{right}" if op in _INFIX else f"op_{op}({left},{right})"
            parts[part].append(f"double v{index}={result};")
            parts[part] += [f"work[{slots[index]}]=v{index};"] if index in slots else []
        parts[part] += stores.get(index, [])

    used = sorted({a for op, a, _ in tape.steps if op == "input"})
    opening = [f"const double *constants=in[{len(tape.inputs)}];", *(f"const double *in{i}=in[{i}];" for i in used)]
    opening += [f"double *out{group}=out[{group}];" for group, ids in enumerate(tape.outputs.values()) if ids]
    apart = "__attribute__((noinline))" if len(parts) > 1 else ""
    text = [f"static {apart} void @_{i}({_ARGUMENTS}) {_block([*opening, *lines])}" for i, lines in enumerate(parts)]
    calls = _block([*(f"@_{i}(in,out,work);" for i in range(len(parts))), "return 0;"])
    text.append(f"int @(const double **in, double **out, long long *unused, double *work, int memory) {calls}")
    return "".join(text), len(slots) + max(map(len, runs.values()), default=0)


def c_file(functions: Sequence[str]) -> str:
    """The routines together, named routine0, routine1 and so on. No name of the user's gets into the C."""
    headers = ["operations.h", *(["exponentials.h"] if any("sg_exponentials" in text for text in functions) else [])]
    return "".join(map(_header, headers)) + "".join(
        text.replace("@", f"routine{i}") for i, text in enumerate(functions)
    )


def _block(lines: list[str]) -> str:
    return "{\n" + "\n".join(lines) + "\n}\n"


@cache
def _header(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")
