"""The one place that calls Ipopt: the user's own through cyipopt, if that is installed, and else CasADi's."""

import ctypes
import importlib
import importlib.util
import sys
import threading
import warnings
from functools import cache
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.parallel.environment import has_company
from sparsegrid.solvers.parallel.launch import launched, started_mpi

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
_CASADI = "sparsegrid.solvers.casadi_ipopt"
_HANGS = (
    "this Ipopt links a parallel MUMPS, and cannot be told to keep to one rank, so it would hang under MPI; "
    "use Ipopt 3.14.17 or later, or run `pip uninstall cyipopt` to use the Ipopt inside CasADi"
)
_STARTS_MPI = (
    "this Ipopt links a parallel MUMPS, which would start MPI and wait for the launcher's other processes; "
    "unset SPARSEGRID_MPI and give each solve comm=MPI.COMM_SELF, or start them without a launcher"
)


def ipopt_is_usable() -> bool:
    """Whether the points that the compiled solvers fail can be passed on to Ipopt."""
    return _chosen() is not None and ((_ranks() == 1 and not _must_not_start_mpi()) or not parallel_trouble())


def parallel_trouble() -> str:
    """Why this Ipopt cannot be used under MPI; empty if it can."""
    if _must_not_start_mpi() and _links_parallel_mumps():
        return _STARTS_MPI
    return _HANGS if _links_parallel_mumps() and require_ipopt().IPOPT_VERSION < (3, 14, 17) else ""


def prepare_ipopt(required: bool) -> str:
    """Before the first sweep: raise if Ipopt is `required` and cannot be used. Else say what a user should know.

    Most solves never need Ipopt, so a process alone loads it here only if it is required.
    """
    if required:
        require_ipopt(strictly=True)
    if (_ranks() == 1 and not required) or _chosen() is None or ipopt_is_usable():
        return ""
    if required:
        raise ValueError(parallel_trouble())
    return f"{parallel_trouble()}; until then, Newton's failures are not passed on to it"


def require_ipopt(strictly: bool = False) -> Any:
    """The module that reaches Ipopt. `strictly`, CasADi's may not stand in for a cyipopt that is broken."""
    if strictly and not _must_not_start_mpi() and (trouble := _cyipopt_trouble()):
        raise ValueError(trouble)
    if (module := _chosen()) is None:
        raise ValueError(f"Ipopt is not available ({_load(_CASADI)[1]}); run `pip install --force-reinstall casadi`")
    return module


def describe_ipopt() -> str:
    """Its version and where it comes from, and whether it can be used under MPI."""
    module = require_ipopt(strictly=True)
    version = ".".join(map(str, module.IPOPT_VERSION)) or "an unknown version"
    source = "from CasADi" if module.__name__ == _CASADI else "through cyipopt"
    return "; ".join(filter(None, [f"{version}, {source}", parallel_trouble()]))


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


@cache
def _chosen() -> Any:
    if _must_not_start_mpi():
        return _load(_CASADI)[0]
    if (trouble := _cyipopt_trouble()) and launched()[1] == 0:
        warnings.warn(f"{trouble}, as this solve does", SolveWarning, stacklevel=2)
    return _load("cyipopt")[0] or _load(_CASADI)[0]


@cache
def _load(name: str) -> tuple[Any, str]:
    """The module, or None and why. A build against other libraries can fail with any exception."""
    try:
        return importlib.import_module(name), ""
    except Exception as error:
        return None, " ".join(str(error).split()) or type(error).__name__


def _cyipopt_trouble() -> str:
    module, cause = _load("cyipopt")
    if module is not None or ("cyipopt" not in sys.modules and importlib.util.find_spec("cyipopt") is None):
        return ""
    return (
        f"cyipopt cannot be imported ({cause}); load the Ipopt that it was built with, or run `pip uninstall cyipopt` "
        "and then either `pip install cyipopt` to build it again, or nothing to use the Ipopt inside CasADi"
    )


@cache
def _links_parallel_mumps() -> bool:
    module = require_ipopt()
    library = module.LIBRARY if module.__name__ == _CASADI else sys.modules[module.Problem.__module__].__file__
    return library is not None and needs_parallel_mumps(library)


def needs_parallel_mumps(path: str) -> bool:
    """Whether the library at `path`, with those that it depends on, holds MUMPS and a real MPI.

    What else the process has loaded does not count. A sequential MUMPS brings its own stand-in for MPI, which is known
    by its routine `mumps_copy`.
    """
    library = ctypes.CDLL(path)
    return hasattr(library, "dmumps_c") and hasattr(library, "PMPI_Init") and not hasattr(library, "mumps_copy_")


def _must_not_start_mpi() -> bool:
    """An Ipopt with a parallel MUMPS starts it as it loads, before we could ask. So a site's Ipopt is not loaded."""
    return started_mpi() is None and has_company()


def _ranks() -> int:
    return 1 if (mpi := started_mpi()) is None else mpi.COMM_WORLD.size


def _rank_options() -> dict[str, int]:
    """What makes each rank's Ipopt work alone. Only an Ipopt with a parallel MUMPS has this option."""
    alone = _ranks() == 1 or not _links_parallel_mumps()
    return {} if alone else {"mumps_mpi_communicator": started_mpi().COMM_SELF.py2f()}
