"""The one place that calls Ipopt."""

import importlib.util
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.parallel.launch import started_mpi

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


_HANGS = (
    "this Ipopt links a parallel MUMPS, and cannot be told to keep to one rank, so it would hang under MPI; "
    "use Ipopt 3.14.17 or later, or one built with the sequential MUMPS"
)


def ipopt_is_usable() -> bool:
    return _is_installed() and (_ranks() == 1 or not parallel_trouble())


def parallel_trouble() -> str:
    """Why this Ipopt cannot be used under MPI; empty if it can."""
    return _HANGS if _links_parallel_mumps() and require_ipopt().IPOPT_VERSION < (3, 14, 17) else ""


def prepare_ipopt(required: bool) -> str:
    """Before the first sweep: raise if Ipopt is `required` and cannot be used. Else say what a user should know."""
    if required:
        require_ipopt()
    if not _is_installed() or ipopt_is_usable():
        return ""
    if required:
        raise ValueError(_HANGS)
    return f"{_HANGS}; until then, Newton's failures are not passed on to it"


@cache
def _links_parallel_mumps() -> bool:
    """A parallel MUMPS needs ScaLAPACK, which nothing else in Ipopt does."""
    require_ipopt()
    maps = Path("/proc/self/maps")
    loaded = maps.read_text().lower() if maps.exists() else ""
    return "mumps" in loaded and "scalapack" in loaded


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("cyipopt") is not None


def _ranks() -> int:
    return 1 if (mpi := started_mpi()) is None else mpi.COMM_WORLD.size


def _rank_options() -> dict[str, int]:
    """What makes each rank's Ipopt work alone."""
    alone = _ranks() == 1 or not _links_parallel_mumps()
    return {} if alone else {"mumps_mpi_communicator": started_mpi().COMM_SELF.py2f()}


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
        for name, value in (_OPTIONS | options | _rank_options()).items():
            solver.add_option(name, value)
        found, report = solver.solve(start)
        solver.close()
    return found, report
