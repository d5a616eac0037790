"""The way in from Python. The parser is loaded only once a file is read."""

import os
from collections.abc import Mapping
from typing import Any

from sparsegrid.solvers.equilibrium.model import EquilibriumModel


def read_dynare(
    path: str | os.PathLike[str],
    /,
    parameters: Mapping[str, float] | None = None,
    *,
    define: Mapping[str, Any] | None = None,
    shock_scale: float | None = None,
    estimation: bool = False,
    **named: float,
) -> EquilibriumModel:
    """Read a Dynare `.mod` file, as it stands at its first `stoch_simul`. Nothing in it is run.

    Parameters
    ----------
    path : str or path
        The file. Its includes, and a NAME_steadystate.m, are looked for beside it.
    parameters : dict, optional
        Values in place of the file's, which may also be given as keywords: `read_dynare("rbc.mod", beta=0.98)`.
        Whatever the file computes from them changes with them.
    define : dict, optional
        Macro variables, which win over the file's own `@#define`.
    shock_scale : float, optional
        Multiplies the standard deviation of every shock. Use 0.01 where `stderr 1` means one percent.
    estimation : bool
        Take the model as it stands at the file's `estimation` instead, with the values from which that starts.
    **named
        Further parameters.

    Returns
    -------
    EquilibriumModel
        With the file's own names. `k_lag` is the state `k(-1)`.

    Raises
    ------
    ModelError
        With the file, line and column, if the file cannot be read or is of a kind that has no global solution.
    """
    from sparsegrid.solvers.dynare.estimating import at_estimation
    from sparsegrid.solvers.dynare.model import dynare_class

    kind = dynare_class(path, define or {})
    return (at_estimation(kind) if estimation else kind).given(
        [*(parameters or {}).items(), *named.items()], shock_scale
    )
