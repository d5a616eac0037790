"""How the first period of a path follows from the file's own lags and shocks, whichever states were chosen."""

from dataclasses import dataclass

from sparsegrid.solvers.dynare.expressions import Dated, Node, shift, substitute, variable
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.dynare.reduction.posing import Posed, written_out


@dataclass(frozen=True)
class Opening:
    past: list[Dated]  # lags and today's shocks. To give a variable a value, the earliest that can moves
    fixed: dict[str, Node]  # what they alone fix: themselves, the states and every predetermined variable
    tracked: dict[str, Node]  # in terms of the past, the states and the unknowns


def opening(core: Core, posed: Posed) -> Opening:
    system, states = core.system, set(posed.states.values())
    known = {
        name: formula
        for name, formula in written_out(core.formulas).items()
        if name not in posed.tracked and all(each.lead or each.name in system.shocks for each in formula.dated)
    }
    past = {each for each in states if each.name not in known or each.lead}.union(*(f.dated for f in known.values()))
    reported = {each for formula in posed.tracked.values() for each in formula.dated} - states
    reported = {each for each in reported if each.lead or each.name in system.shocks}
    past |= reported - _tied_lags(core, past).keys()
    tied = _tied_lags(core, past)

    def rank(dated: Dated) -> tuple[int, int, Dated]:
        """Output is moved by a stock before a shock, and an exogenous process by its shock before its own lags."""
        is_process = dated.name in known and all(name in (*known, *system.shocks) for name in known[dated.name].names)
        order = 1 if dated.name in system.shocks else 2 if is_process else 0 if dated.name not in posed.tracked else -1
        return order + 3 * (order > 0 and dated in states), system.name_of(dated) in system.stands_for, dated

    fixed = {
        system.name_of(dated): node for dated, node in ({each: variable(*each) for each in sorted(past)} | tied).items()
    }
    fixed |= {each.name: variable(each.name) for each in sorted(past) if not each.lead}  # a shock, also as `e`
    tracked = {name: substitute(formula, tied.get) for name, formula in posed.tracked.items()}
    return Opening(
        sorted(past, key=rank), {name: node for name, node in (known | fixed).items() if name not in tracked}, tracked
    )


def _tied_lags(core: Core, past: set[Dated]) -> dict[Dated, Node]:
    """With `u = 1 - n`, n(-1) gives u(-1)."""
    system, found = core.system, dict[Dated, Node]()
    static = [
        each
        for each in system.equations
        if all(not lead and name not in system.shocks for name, lead in each.whole.dated)
    ]
    for _, name, formula in core.in_turn(static, [name for name in system.variables if Dated(name, -1) not in past]):
        found[Dated(name, -1)] = substitute(shift(formula, -1), found.get)
    return found
