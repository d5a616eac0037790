"""Reaching Ipopt. `make test-cyipopt` runs these with cyipopt; otherwise they use the Ipopt inside CasADi."""

import importlib.util
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import output_of, run_script

from sparsegrid.solvers import ipopt


class HockSchittkowski71:
    """Problem 71 of Hock and Schittkowski (1981)."""

    steps = 0

    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        return np.array([x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()])

    def constraints(self, x):
        return np.array([x.prod(), x @ x])

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])

    def hessianstructure(self):
        return np.tril_indices(4)

    def hessian(self, x, multipliers, factor):
        self.steps += 1
        own = np.array([2 * x[3], x[3], 0, x[3], 0, 0, x[0] + x[:3].sum(), x[0], x[0], 0])
        others = multipliers[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * multipliers[1] * np.eye(4)
        return factor * own + others[self.hessianstructure()]

    def solve(self, least_product=25.0):
        bounds, limits = (np.ones(4), np.full(4, 5.0)), (np.array([least_product, 40]), np.array([np.inf, 40]))
        return ipopt.run_ipopt(self, np.array([1.0, 5, 5, 1]), bounds, limits, mu_init=0.1, bound_push=0.01)


def test_the_users_cyipopt_is_taken_if_there_is_one():
    assert ipopt.describe_ipopt().endswith("through cyipopt" if importlib.util.find_spec("cyipopt") else "from CasADi")


def test_it_finds_the_published_minimum_at_the_pace_of_an_exact_hessian(capfd):
    problem = HockSchittkowski71()
    found, report = problem.solve()
    assert_allclose(found, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6, rtol=0)
    assert report["status"] == 0 and problem.steps <= 20
    assert HockSchittkowski71().solve(least_product=1000.0)[1]["status"] == 2  # infeasible
    assert capfd.readouterr() == ("", "")


def test_an_exception_in_a_callback_reaches_the_caller_and_spoils_no_later_solve():
    class Failing(HockSchittkowski71):
        def jacobian(self, x):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Failing().solve()
    assert HockSchittkowski71().solve()[1]["status"] == 0


def test_a_cyipopt_that_cannot_be_imported_stops_no_solve_under_mpi(tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise OSError('libipopt.so.3: cannot open shared object file')")
    script = """
        from sparsegrid.models import Ramsey
        from sparsegrid.solvers.ipopt import ipopt_is_usable
        assert Ramsey().solve(level=2).converged and ipopt_is_usable()
    """
    done = run_script(script, tmp_path, 2)
    output_of(done)
    assert done.stderr.count("libipopt.so.3") == 1


@pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
def test_only_ipopts_own_libraries_make_its_mumps_parallel(tmp_path):
    def library(name, *routines):
        source = "".join(f"void {routine}(void) {{}}" for routine in routines)
        subprocess.run(["cc", "-shared", "-xc", "-", "-o", tmp_path / name], input=source, text=True, check=True)
        return str(tmp_path / name)

    assert ipopt.needs_parallel_mumps(library("libmumps_scalapack.so", "dmumps_c", "PMPI_Init", "pdgetrf_"))
    assert not ipopt.needs_parallel_mumps(library("libsequential.so", "dmumps_c", "mumps_copy_", "PMPI_Init"))
    assert not ipopt._links_parallel_mumps.__wrapped__()  # though that ScaLAPACK is now loaded


def test_a_step_to_where_the_equations_are_not_defined_is_shortened(tmp_path):
    """In a process of its own, since the failure is a crash inside Ipopt."""
    script = """
        import numpy as np
        from sparsegrid.solvers.equilibrium.ipopt import Complementarity
        free = np.array([-np.inf]), np.array([np.inf])
        print(Complementarity(np.log, lambda x: 1 / x[None], *free).solve(np.array([50.0]), 1e-9).round(8))
        for bad in (np.nan, np.inf):
            print(Complementarity(np.log, lambda x: np.full((1, 1), bad), *free).solve(np.array([50.0]), 1e-9))
            print(Complementarity(lambda x: x + bad, lambda x: np.ones((1, 1)), *free).solve(np.array([50.0]), 1e-9))
    """
    assert output_of(run_script(script, tmp_path)).split() == ["[1.]", *["None"] * 4]


def test_independent_processes_under_a_launcher_never_load_an_ipopt_that_may_start_mpi(tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise SystemExit('loading this starts MPI')")
    script = """
        import sys
        from sparsegrid.models import Ramsey
        from sparsegrid.solvers import ipopt
        assert Ramsey().solve(level=1, point_solver="ipopt").converged and "mpi4py.MPI" not in sys.modules
        ipopt._links_parallel_mumps = lambda: True
        assert not ipopt.ipopt_is_usable() and "would start MPI" in ipopt.parallel_trouble()
    """
    output_of(run_script(script, tmp_path, 2, SPARSEGRID_MPI=0))
