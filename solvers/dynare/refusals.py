"""Why a file that can be read has no global solution worth computing."""

import math

from sparsegrid.solvers.dynare.algebra.slopes import positive_parts
from sparsegrid.solvers.dynare.expressions import walk
from sparsegrid.solvers.dynare.language.mod_file import ModFile
from sparsegrid.solvers.dynare.reader import Reading
from sparsegrid.solvers.messages import abridged

# Standard deviations, relative to the steady state, at which an exponential triples and a level often falls below 0.
_WIDE_IN_LOGS, _WIDE_IN_LEVELS = math.log(3), 0.5


def refuse_linear(file: ModFile) -> None:
    """A linear model with a constraint is not linear, and is kept."""
    ops = {node.op for node in walk(equation.whole for equation in file.equations)}
    if file.linear is not None and not file.regimes and ops.isdisjoint(("maximum", "minimum", "fabs")):
        raise file.linear.error(
            "this model is linear, so Dynare's solution is exact and a global one gains nothing; give the nonlinear "
            "equations, or add a constraint with max() or min()"
        )


def unposed(reading: Reading) -> str:
    """Why the model has no states and unknowns, or nothing."""
    if not reading.innovations:
        return "no shock has a variance, so the economy stays at its steady state; give one a `stderr` in `shocks`"
    if reading.linear.flaw:
        return reading.linear.flaw
    core, states = reading.reduced
    if not states or not core.variables:
        return "no shock reaches any variable, so the economy stays at its steady state"
    return ""


def obstacle(reading: Reading, whatever_the_shocks: bool) -> str:
    """Why the model cannot be solved, or nothing."""
    if why := unposed(reading):
        return why
    if reading.wandering:
        return (
            f"there is a unit root in {abridged(reading.wandering)}, so no bounded region holds the "
            "economy; divide trending variables by their trend, or make the model stationary"
        )
    return "" if whatever_the_shocks or _share_too_wide(reading) <= 0.5 else large_shocks(reading)


def large_shocks(reading: Reading) -> str:
    """Advice on the shocks, if they move anything that must stay positive by as much as its own size."""
    if not _share_too_wide(reading):
        return ""
    name, std = max(reading.shock_std.items(), key=lambda pair: pair[1])
    percent = f"{name} has a standard deviation of {std:g}; if that means {std:g}%, use --shock-scale 0.01"
    return (
        "the shocks are too large for the model: in the linear solution, positive quantities move by about their own "
        f"size or more. {percent if std > 0.2 else 'Try --shock-scale 0.1'} (--shock-scale 1 tries them as written)"
    )


def _share_too_wide(reading: Reading) -> float:
    fluctuations = reading.fluctuations
    parts = {part for part in positive_parts(each.whole for each in reading.system.equations) if part.dated}
    moving = {part: std for part in parts if 0 < (std := fluctuations.log_std(part)) < math.inf}
    wide = [std > (_WIDE_IN_LOGS if part.op == "exp" else _WIDE_IN_LEVELS) for part, std in moving.items()]
    return sum(wide) / max(len(wide), 1)
