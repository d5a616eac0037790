"""See that an index which is not in its table never turns into a number.

NumPy would raise. A tape cannot, so each output that such an index reaches is NaN.
"""

from sparsegrid.solvers.tracing.builder import ZERO, Builder
from sparsegrid.solvers.tracing.operations import LEAVES


def spoil_outputs(builder: Builder, outputs: dict[str, list[int]]) -> dict[str, list[int]]:
    """The same outputs, but NaN where a bad index reaches them: a comparison alone would swallow its NaN."""
    indices = {step for step, (op, _, _) in enumerate(builder.steps) if op == "index"}
    if not indices:
        return outputs
    flags, nan = _reach(builder, indices), builder.record("divide", ZERO, ZERO)
    return {
        name: [
            i if flags[i] == ZERO else builder.record("add", i, builder.record("branch", flags[i], nan)) for i in ids
        ]
        for name, ids in outputs.items()
    }


def _reach(builder: Builder, indices: set[int]) -> list[int]:
    """For each step, a test of whether one of `indices` is bad and reaches it through the branches that are taken."""

    def either(a: int, b: int) -> int:
        return b if a in (ZERO, b) else a if b == ZERO else builder.record("logical_or", a, b)

    flags: list[int] = []
    for step, (op, a, b) in enumerate(list(builder.steps)):
        if op in LEAVES:
            flags.append(ZERO)
        elif op in ("only_if", "branch"):
            flags.append(either(flags[a], builder.combine("only_if", a, flags[b])))
        else:
            own = builder.record("not_equal", step, step) if step in indices else ZERO
            flags.append(either(own, either(flags[a], flags[b])))
    return flags
