"""Real ranks under mpiexec."""

import sys
import time
from pathlib import Path

import firms
import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import COMMAND, FAKE_CUDA, output_of, run, run_script

import sparsegrid as sg
from sparsegrid.solvers import ipopt
from sparsegrid.solvers.parallel.queue import chunk_ends

SOLVES = """
    import os, sys
    sys.path.append(SUPPORT)
    import numpy as np
    from firms import NAMED
    from sparsegrid.models import *
    cases = NAMED | {
        "large": (IRBC(16), dict(level=3, tol=1e-4)),  # its tables are shared among the ranks
        "adaptive": (IRBC(irreversible=True), dict(refine=2e-2)),
        "by_errors": (IRBC(irreversible=True), dict(criterion="error", max_points=50)),
        "tiny": (Ramsey(sigma=0), dict(level=2, point_solver="ipopt")),  # more ranks than points
        "polynomial": (IRBC(3), dict(level=3, basis="leja", region="linear")),
        "expectation": (IRBC(irreversible=True), dict(level=3, basis="smolyak", interpolate="expectation")),
        "markov": (OLG(ages=3), dict(level=3, refine=1e-3)),
        "bellman": (Growth(), dict(level=3, refine=2e-2)),
        "backward": (AmericanOption(dates=3), dict(level=4)),
        "hjb": (CTGrowth(), dict(level=4)),
        "chosen_smooth": (IRBC(), dict(accuracy=3e-5)),
        "chosen_kinked": (IRBC(irreversible=True), dict(accuracy=5e-3)),
        "chosen_bellman": (Growth(), dict(accuracy=2e-3)),
        "chosen_large": (IRBC(9), dict(accuracy=3e-5)),
    }
    for name in os.environ.get("CASES", " ".join(cases)).split():
        model, options = cases[name]
        solution = model.solve(**options)
        assert solution.converged and np.isfinite(solution(solution.problem.space.centre)).all()
        solution.save(f"{name}.npz")
""".replace("SUPPORT", repr(str(Path(firms.__file__).parent)))


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    output_of(run_script(SOLVES, folder))
    return folder


@pytest.mark.parametrize(
    ("ranks", "compute_nodes", "cases"), [(2, 1, ""), (6, 3, "large tiny backward chosen_smooth")], ids=["2", "6"]
)
def test_any_number_of_ranks_gives_the_same_solutions(ranks, compute_nodes, cases, alone, tmp_path):
    """Only MPICH emulates compute nodes. Ranks that outnumber the cores meet slowly, so six take only what two cannot
    show: tables shared within each compute node, more ranks than points, and a search across compute nodes.
    """
    every = [path.stem for path in alone.glob("*.npz")]
    assert len(every) == 17
    names = cases.split() or every
    done = run_script(SOLVES, tmp_path, ranks, timeout=400, MPIR_CVAR_NUM_CLIQUES=compute_nodes, CASES=" ".join(names))
    output_of(done)
    assert done.stderr.count("converged after") == sum(not name.startswith("chosen") for name in names)
    for path in (alone / f"{name}.npz" for name in names):
        expected, found = sg.load(path), sg.load(tmp_path / path.name)
        assert (found.record.ranks, found.iterations) == (ranks, expected.iterations)
        assert (found.record.tries, found.accurate) == (expected.record.tries, expected.accurate)
        for piece, other in zip(expected.pieces, found.pieces, strict=True):
            assert_allclose(other.values, piece.values, atol=1e-12, rtol=0)


def test_chunks_cover_the_points_and_shrink():
    sizes = np.diff(chunk_ends(353_729, 64))
    assert sizes.sum() == 353_729 and (np.diff(sizes) <= 0).all() and sizes[0] > 10 * sizes[-2]


def test_sub_communicators_solve_side_by_side(tmp_path):
    script = """
        from mpi4py import MPI
        from sparsegrid.models import Ramsey
        half = MPI.COMM_WORLD.rank % 2
        comm = MPI.COMM_WORLD.Split(half)
        class Nested(Ramsey):
            def outer_loop(self, solve):
                assert Ramsey().solve(level=2).record.ranks == 2
                return super().outer_loop(solve)
        Nested(beta=0.9 + 0.05 * half).solve(comm=comm, level=4).save(f"{half}.npz")
    """
    output_of(run_script(script, tmp_path, 4))
    summaries = [sg.load(tmp_path / f"{half}.npz").summary() for half in (0, 1)]
    assert [(each["ranks"], round(each["parameters"]["beta"], 2)) for each in summaries] == [(2, 0.9), (2, 0.95)]


@pytest.mark.parametrize("place", ["before", "model", "sweep"])
def test_an_error_on_one_rank_ends_the_job(place, tmp_path):
    script = f"""
        from sparsegrid.models import Ramsey
        from sparsegrid.solvers.equilibrium.points import PointSolver
        from sparsegrid.solvers.parallel.launch import launched
        def at(place):
            if place == {place!r} and launched()[1] == 1:
                raise RuntimeError("no " + "licence")
        class Mine(Ramsey):
            def shocks(self):
                return at("model") or super().shocks()
        solve = PointSolver.solve
        PointSolver.solve = lambda *given, **more: (len(given) > 5 and at("sweep")) or solve(*given, **more)
        at("before")
        Mine().solve()
    """
    began = time.monotonic()
    done = run_script(script, tmp_path, 2, timeout=60)
    assert done.returncode != 0 and "no licence" in done.stderr and time.monotonic() - began < 30


def test_bad_input_on_all_ranks_is_reported_once(tmp_path):
    done = run([*COMMAND, "solve", "irbc", "--out", "missing/x.npz"], tmp_path, 3)
    assert done.returncode == 2 and done.stderr.count("error: cannot write") == 1 and "iteration" not in done.stderr


def test_a_foreign_mpiexec_is_explained(tmp_path):
    """Another MPI's launcher sets variables that ours ignores."""
    done = run([*COMMAND, "solve", "irbc", "--out", "x.npz"], tmp_path, MV2_COMM_WORLD_SIZE=2, MV2_COMM_WORLD_RANK=0)
    assert done.returncode == 2 and "each believes that it is alone" in done.stderr and not list(tmp_path.iterdir())


def test_more_threads_than_bound_cores_warn(tmp_path):
    script = """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from sparsegrid.models import Ramsey
        assert Ramsey().solve(level=2).record.threads == 1
        Ramsey().solve(level=2, threads=8)
    """
    if not sys.platform.startswith("linux"):
        pytest.skip("only Linux has affinity masks")
    done = run_script(script, tmp_path, 2, OMP_WAIT_POLICY="passive")
    assert done.returncode == 0 and "--bind-to none" in done.stderr


def test_each_rank_takes_its_own_gpu(tmp_path, fake_driver):
    script = """
        from pycuda import driver
        from sparsegrid.models import Ramsey
        solution = Ramsey().solve(level=3, device="gpu")
        assert solution.converged and driver.log[0] == ("device", solution.rank) and len(driver.log) > 20
    """
    output_of(run_script(script, tmp_path, 2, PYTHONPATH=FAKE_CUDA, FAKE_GPUS=2))


def test_an_ipopt_that_would_hang_is_not_used(monkeypatch):
    monkeypatch.setattr(ipopt, "_ranks", lambda: 2)
    monkeypatch.setattr(ipopt, "_links_parallel_mumps", lambda: True)
    monkeypatch.setattr(ipopt.require_ipopt(), "IPOPT_VERSION", (3, 14, 11))
    assert not ipopt.ipopt_is_usable() and "parallel MUMPS" in ipopt.prepare_ipopt(required=False)
    with pytest.raises(ValueError, match="would hang under MPI"):
        ipopt.prepare_ipopt(required=True)


def test_one_process_needs_no_mpi(tmp_path):
    script = """
        import sys
        sys.modules["mpi4py"] = None
        from sparsegrid.models import Ramsey
        print(Ramsey().solve(level=2).converged)
    """
    assert output_of(run_script(script, tmp_path)) == "True\n"
