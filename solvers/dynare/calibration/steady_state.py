"""The steady state: from the file's own formulas if it has them, and else by a search from its starting values."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare import expressions as ex
from sparsegrid.solvers.dynare.algebra.constraints import tagged
from sparsegrid.solvers.dynare.algebra.roots import Ambiguous, find_root, polish
from sparsegrid.solvers.dynare.algebra.slopes import value_at
from sparsegrid.solvers.dynare.calibration.workspace import WAY_OUT, Workspace
from sparsegrid.solvers.dynare.language.equations import Equation
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.files import Function
from sparsegrid.solvers.dynare.matlab.values import Missing, Unavailable
from sparsegrid.solvers.messages import ModelError, abridged

_ACCEPTED = 1e-5  # Dynare takes the file's own steady state if no residual is larger


@dataclass
class SteadyState:
    values: dict[str, float]  # of the variables and the exogenous ones
    warnings: list[str] = field(default_factory=list)


def find_steady_state(workspace: Workspace) -> SteadyState:
    """The workspace gets it too, with any parameters that the file's formulas set."""
    file = workspace.file
    workspace.store("parameters", workspace.values("parameters"))  # the user's own, whatever loose code has set
    source, given = _from_formulas(workspace)
    start, fixed = workspace.values("var") | given, workspace.values("varexo") | workspace.values("varexo_det")
    parameters = needed_parameters(workspace)
    for name, value in (start | fixed).items():
        if not (isinstance(value, float) and math.isfinite(value)):
            if name not in given:
                raise workspace.unknown(f"the starting value of {name!r} is not known", "steady_state")
            why = getattr(value, "reason", f"it gives {name} = {value}")
            raise ModelError(f"{file.path}: {source} does not give the steady state: {why}; in its place, {WAY_OUT}")
    for name, node in file.added.items():
        start[name] = value_at(ex.with_numbers(node, parameters), start | fixed)
    equations = [each for each in file.equations if "dynamic" not in each.tags and not tagged(each, "bind")]
    require_square(equations, list(start), workspace)

    def timeless(dated: ex.Dated) -> ex.Node:
        return ex.number(fixed[dated.name]) if dated.name in fixed else ex.variable(dated.name)

    residuals = [ex.with_numbers(equation.whole, parameters) for equation in equations]
    residuals = [ex.substitute(residual, timeless) for residual in residuals]
    values = ex.Values(lambda dated: start[dated.name])
    sizes = np.nan_to_num(np.abs([values(residual) for residual in residuals]), nan=np.inf, posinf=np.inf)
    worst, warnings = equations[int(sizes.argmax())].piece, []
    miss = f"{worst.line} {worst.quoted} " + (
        f"is off by {sizes.max():.3g}" if sizes.max() < np.inf else "is undefined"
    )
    tolerance = math.inf if workspace.option("steadystate", "nocheck") == 1 else workspace.option("solve_tolf")
    found: dict[str, float] | None
    if sizes.max() < _ACCEPTED:
        found = polish(residuals, start) or (start if source else _search(residuals, start, workspace) or start)
    elif source and isinstance(tolerance, float) and sizes.max() <= tolerance:
        found = start
        warnings.append(f"{source} is taken as it is, as the file asks, although {miss} there")
    elif source and not workspace.pinned:
        raise ModelError(f"{file.path}: {source} does not give the steady state: {miss}; mend it, or use `initval`")
    elif (found := _search(residuals, start, workspace)) is None:
        advice = _absent_function(workspace) or "give better ones in `initval`, or formulas in `steady_state_model`"
        raise ModelError(f"{file.path}: no steady state was found; at the starting values, {miss}: {advice}")
    elif source:  # the user has set what the formulas set, or take for granted
        warnings.append(f"at the parameters that you gave, {source} misses the steady state, so a search found it")
    workspace.store("var", found)
    workspace.put("oo_", "dr", {"ys": workspace.shared["oo_"]["steady_state"]} | mv.PARTIAL)
    return SteadyState(found | fixed, warnings)


def needed_parameters(workspace: Workspace) -> dict[str, float]:
    """All the parameters, once it is sure that those in the equations have values."""
    file, values = workspace.file, workspace.values("parameters")
    used = {node.value for node in ex.walk(each.whole for each in file.equations) if node.op == "parameter"}
    if absent := [name for name, value in values.items() if name in used and math.isnan(value)]:
        others = f" (nor {'have' if absent[2:] else 'has'} {abridged(absent[1:])})" if absent[1:] else ""
        why = _absent_function(workspace) or "the file gives it none that is a real number"
        raise workspace.unknown(f"the parameter {absent[0]!r} has no value{others}", absent[0], why)
    return values


def require_square(equations: list[Equation], names: list[str], workspace: Workspace) -> None:
    if len(equations) != len(names):
        advice = "; optimal policy is not supported" if len(equations) < len(names) and workspace.file.planner else ""
        raise ModelError(f"{workspace.file.path} has {len(equations)} equations for {len(names)} variables{advice}")


def _absent_function(workspace: Workspace) -> str:
    file = workspace.file
    if file.steady_state_model or _function(workspace) or any(each.word == "initval" for each in file.program):
        return ""
    return f"the file has no `initval` or `steady_state_model`, and no {file.path.stem}_steadystate.m is beside it"


def _search(residuals: list[ex.Node], start: dict[str, float], workspace: Workspace) -> dict[str, float] | None:
    alone = (start.keys() & equation.whole.names for equation in workspace.file.equations if not equation.whole.lead)
    walks = {name for names in alone if len(names) == 1 for name in names}
    try:
        return find_root(
            residuals, start, as_dynare=workspace.shared["options_"].get("solve_algo", 4.0) == 4.0, walks=walks
        )
    except Ambiguous as error:
        raise ModelError(
            f"{workspace.file.path}: {error}; give the one that you mean in `initval` or `steady_state_model`, or have "
            "Dynare write it with `save_params_and_steady_state` and read it with `load_params_and_steady_state`"
        ) from None


def _function(workspace: Workspace) -> Function | None:
    name = f"{workspace.file.path.stem}_steadystate"
    try:
        found = workspace.interpreter.library.find(name)
    except Unavailable as error:
        raise ModelError(f"{error}; in place of {name}.m, {WAY_OUT}") from None
    if found and not found.outputs:
        raise ModelError(f"{workspace.file.path}: {name}.m must be a function that returns the steady state")
    return found


def _from_formulas(workspace: Workspace) -> tuple[str, dict[str, Any]]:
    """Where the formulas are, and what they give: numbers, or the reasons why not."""
    if function := _function(workspace):
        return f"{workspace.file.path.stem}_steadystate.m", _from_function(function, workspace)
    if not workspace.file.steady_state_model:
        return "", {}
    interpreter, scope = workspace.interpreter, workspace.dynare_scope(starting=True)
    scope.pinned, before = workspace.pinned, dict(scope.own)
    for piece in workspace.file.steady_state_model:
        interpreter.assign(interpreter.tree(piece, "assignment"), piece, scope)
    for name in workspace.names["parameters"]:
        if scope.get(name) is not before.get(name):
            interpreter.set_parameter(name, scope.get(name))
    return "`steady_state_model`", {name: scope.get(name) for name in workspace.names["var"]}


def _from_function(function: Function, workspace: Workspace) -> dict[str, Any]:
    """Since Dynare 4.6 it returns the parameters too. Before, it changed `M_`."""
    shared, names = workspace.shared, workspace.names["var"]
    arguments = (shared["oo_"]["steady_state"], shared["oo_"]["exo_steady_state"], shared["M_"], shared["options_"])
    steady, *others = workspace.interpreter.call(function, *arguments[: len(function.inputs)], pinned=workspace.pinned)
    if len(others) == 2 and isinstance(others[0], Missing):
        steady = others[0]
    elif len(others) == 2 and isinstance(others[0], float | np.ndarray):
        workspace.put("M_", "params", others[0])
    if others and isinstance(others[-1], float) and others[-1]:
        steady = Missing(f"it reports a failure, with {function.outputs[-1]} = {others[-1]:g}")
    if not isinstance(steady, float | np.ndarray) or np.size(steady) < len(names):
        return dict.fromkeys(names, steady if isinstance(steady, Missing) else Missing("it returns too few values"))
    why = Missing(workspace.interpreter.why_missing("") or "it returns NaN")
    values = mv.matrix(steady).ravel().astype(np.float64).tolist()
    return {name: why if math.isnan(value) else value for name, value in zip(names, values, strict=False)}
