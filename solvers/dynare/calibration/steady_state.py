"""The steady state: from the file's own formulas if it has them, and else by a search from its starting values."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare import expressions as ex
from sparsegrid.solvers.dynare.algebra.constraints import tagged
from sparsegrid.solvers.dynare.algebra.roots import find_root, polish
from sparsegrid.solvers.dynare.algebra.slopes import value_at
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.equations import Equation
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.files import Function
from sparsegrid.solvers.dynare.matlab.values import Missing
from sparsegrid.solvers.messages import ModelError, abridged

_ACCEPTED = 1e-5  # Dynare takes the file's own steady state if no residual is larger


@dataclass
class SteadyState:
    values: dict[str, float]  # of the variables and the exogenous ones
    warnings: list[str] = field(default_factory=list)


def find_steady_state(workspace: Workspace) -> SteadyState:
    """The workspace gets it too, with any parameters that the file's formulas set."""
    file = workspace.file
    source, given = _from_formulas(workspace)
    unknown = {name: value for name, value in given.items() if not (isinstance(value, float) and math.isfinite(value))}
    start = workspace.values("var") | {name: value for name, value in given.items() if name not in unknown}
    start = {name: value if math.isfinite(value) else 0.0 for name, value in start.items()}
    fixed, parameters = workspace.values("varexo") | workspace.values("varexo_det"), needed_parameters(workspace)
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
    found: dict[str, float] | None
    if sizes.max() < _ACCEPTED and not unknown:
        found = polish(residuals, start) or (start if source else find_root(residuals, start) or start)
    else:
        found = find_root(residuals, start)
        reasons = [getattr(value, "reason", f"it gives {name} = {value}") for name, value in unknown.items()]
        fault = f"{source} does not give the steady state ({reasons[0] if reasons else miss})"
        if found is None:
            raise ModelError(f"{file.path}: {_not_found(workspace, fault if source else '', miss)}")
        warnings += [f"{fault}, so one was found by a search; compare it with yours"] if source else []
    workspace.store("var", found)
    workspace.put("oo_", "dr", {"ys": workspace.shared["oo_"]["steady_state"]})
    return SteadyState(found | fixed, warnings)


def needed_parameters(workspace: Workspace) -> dict[str, float]:
    """All the parameters, once it is sure that those in the equations have values."""
    file, values = workspace.file, workspace.values("parameters")
    used = {node.value for node in ex.walk(each.whole for each in file.equations) if node.op == "parameter"}
    if absent := [name for name, value in values.items() if name in used and math.isnan(value)]:
        why = workspace.interpreter.why_missing(absent[0]) or _absent_function(workspace) or "the file gives it none"
        others = f" (nor {'have' if absent[2:] else 'has'} {abridged(absent[1:])})" if absent[1:] else ""
        raise ModelError(
            f"{file.path}: the parameter {absent[0]!r} has no value{others}: {why}; assign it in the file, or with "
            f"--set {absent[0]}=VALUE"
        )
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


def _not_found(workspace: Workspace, fault: str, miss: str) -> str:
    if fault:
        return f"{fault}, and a search from there found none"
    advice = _absent_function(workspace) or "give better ones in `initval`, or formulas in `steady_state_model`"
    return f"no steady state was found; at the starting values, {miss}: {advice}"


def _function(workspace: Workspace) -> Function | None:
    found = workspace.interpreter.library.find(f"{workspace.file.path.stem}_steadystate")
    return found if isinstance(found, Function) and found.outputs else None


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
    steady, *others = workspace.interpreter.call(function, *arguments, pinned=workspace.pinned)
    if len(others) == 2 and np.size(others[0]) == len(workspace.names["parameters"]):
        workspace.put("M_", "params", others[0])
    elif len(others) == 2 and isinstance(others[0], Missing):
        workspace.interpreter.doubts.append(f"{others[0].reason}, so the steady-state file sets no parameter")
    if not isinstance(steady, float | np.ndarray) or np.size(steady) < len(names):
        return dict.fromkeys(names, steady if isinstance(steady, Missing) else Missing("it returns too few values"))
    why = Missing(workspace.interpreter.why_missing("") or "it returns NaN")
    values = mv.matrix(steady).ravel().astype(np.float64).tolist()
    return {name: why if math.isnan(value) else value for name, value in zip(names, values, strict=False)}
