"""Choose the states.

The past and today's shocks reach the equations directly, or through *predetermined* variables, which they alone fix:
`z = rho*z(-1) + e`. The states must cut every such path, so the fewest are a minimum cut of that graph.
"""

from scipy import sparse
from scipy.sparse import csgraph

from sparsegrid.solvers.dynare.expressions import Dated, Node, shift, substitute
from sparsegrid.solvers.dynare.reduction.core import Core


def choose_states(core: Core) -> list[Dated]:
    """Takes the predetermined variables out of the core."""
    count = len(_states(core.copy()))
    for name in reversed(core.variables[:]):
        if Dated(name, -1) in core.dated and (formula := _from_other_lags(core, name)):
            trial = core.copy()
            trial.replace({name}, {Dated(name, -1): formula}.get)
            if (fewer := len(_states(trial.copy()))) < count:
                core.equations, count = trial.equations, fewer
    return _states(core)


def _from_other_lags(core: Core, name: str) -> Node | None:
    """With `u = 1 - n`, u(-1) and n(-1) are one state."""
    dated, shocks = core.dated, core.system.shocks
    static = [each for each in core.equations if all(not lead and own not in shocks for own, lead in each.whole.dated)]
    unknown = [other for other in core.variables if other == name or Dated(other, -1) not in dated]
    formulas: dict[Dated, Node] = {}
    for _, other, formula in core.in_turn(static, unknown):
        formulas[Dated(other)] = substitute(formula, formulas.get)
    return shift(formulas[Dated(name)], -1) if Dated(name) in formulas else None


def _states(core: Core) -> list[Dated]:
    remembered = {Dated(name) for name, lead in core.dated if lead < 0}
    predetermined: dict[Dated, Node] = {}
    for equation, name, formula in core.in_turn(core.equations, core.variables)[: len(core.variables) - 1]:
        core.take_out(equation, name, formula)
        predetermined[Dated(name)] = formula
    shocks = core.system.shocks
    used = {Dated(name, min(lead, 0)) for name, lead in core.dated if not (lead and name in shocks)} | remembered
    needed = {dated for dated in used if dated.name not in core.variables or dated.lead}
    order = {name: index for index, name in enumerate([*core.system.variables, *shocks])}
    return sorted(_minimum_cut(predetermined, needed), key=lambda dated: (order[dated.name], -dated.lead))


def _minimum_cut(formulas: dict[Dated, Node], needed: set[Dated]) -> list[Dated]:
    """Of the smallest cuts, the one nearest to what is needed. Vertex i is an edge from 2i to 2i + 1, of capacity 1."""
    vertices = sorted(needed.union(formulas, *(formula.dated for formula in formulas.values())))
    index, wide = {dated: 2 * i for i, dated in enumerate(vertices)}, len(vertices) + 1
    source, sink = 2 * len(vertices), 2 * len(vertices) + 1
    graph = sparse.lil_matrix((sink + 1, sink + 1), dtype="int32")
    for dated, at in index.items():
        graph[at, at + 1] = 1
        for before in [index[part] + 1 for part in formulas[dated].dated] if dated in formulas else [source]:
            graph[before, at] = wide
        if dated in needed:
            graph[at + 1, sink] = wide
    spare = graph.tocsr() - csgraph.maximum_flow(graph.tocsr(), source, sink).flow
    near = set(csgraph.breadth_first_order((spare > 0).T, sink, return_predecessors=False).tolist())
    return [dated for dated, at in index.items() if at + 1 in near and at not in near]
