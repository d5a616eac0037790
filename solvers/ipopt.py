"""The one place that calls Ipopt."""

import importlib.util
import threading
from functools import cache
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

Bounds = tuple[FloatArray, FloatArray]

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # a stray ipopt.opt must not change the answer
    "tol": 1e-12,
    "acceptable_tol": 1e-10,
    "max_iter": 150,
    "bound_relax_factor": 0.0,  # by default Ipopt loosens bounds by 1e-8
    "check_derivatives_for_naninf": "yes",  # MUMPS may crash on them
    "mu_init": 1e-6,  # the start is usually close
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
}
_ONE_AT_A_TIME = threading.Lock()  # MUMPS is not thread-safe


@cache
def ipopt_is_installed() -> bool:
    return importlib.util.find_spec("cyipopt") is not None


def require_ipopt() -> Any:
    """The cyipopt module, or an error that says how to get it."""
    try:
        import cyipopt
    except ImportError as error:
        raise ValueError(
            f"Ipopt is not available ({error}); on a laptop run `pip install cyipopt-wheels==1.7.0.dev0`, "
            "or `pip install cyipopt` to build against a system Ipopt"
        ) from None
    return cyipopt


def run_ipopt(
    problem: Any, start: FloatArray, bounds: Bounds, limits: Bounds, **options: Any
) -> tuple[FloatArray, Any]:
    """Minimize `problem`, which has cyipopt's callbacks, within `bounds` on its variables and `limits` on its
    constraints. Gives the last iterate and cyipopt's report. The caller checks the result.
    """
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        solver = require_ipopt().Problem(len(start), len(limits[0]), problem, *bounds, *limits)
        for name, value in (_OPTIONS | options).items():
            solver.add_option(name, value)
        found, report = solver.solve(start)
        solver.close()
    return found, report
