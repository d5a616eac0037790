"""Telling a rank from a process that has only inherited a launcher's variables."""

import os
import subprocess
import sys

import pytest
from processes import FAKE_CUDA, environment, output_of, run_script

from sparsegrid.solvers.parallel.environment import Launch, ranks_on_node, read_launch

STEP = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0}
SHELL = STEP | {"SLURM_PTY_PORT": 1, "PMI_SIZE": 4, "PMI_RANK": 0, "PMIX_RANK": 0}  # as under `srun -n4 --pty bash`


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, Launch()),
        (STEP, Launch(4, 0)),
        (STEP | {"SPARSEGRID_MPI": 0}, Launch()),
        (SHELL, Launch()),
        (SHELL | {"SLURM_TASK_PID": os.getpid()}, Launch(4, 0)),  # srun again, from that shell
        (SHELL | {"SLURM_PROCID": 2, "PMI_RANK": 2}, Launch(4, 2)),
        (SHELL | {"PMI_SIZE": 2, "MPI_LOCALNRANKS": 2}, Launch(2, 0)),  # mpiexec, from that shell
        (SHELL | {"OMPI_COMM_WORLD_SIZE": 3, "OMPI_COMM_WORLD_RANK": 1}, Launch(3, 1)),
        ({"PALS_RANKID": 0, "PALS_LOCAL_SIZE": 1}, Launch(certain=False)),
        ({"PALS_RANKID": 2, "PALS_LOCAL_SIZE": 1}, Launch(3, 2)),
        ({"PALS_RANKID": 0, "PALS_LOCAL_SIZE": 4}, Launch(4, 0)),
        ({"PMIX_RANK": 1}, Launch(2, 1)),
    ],
    ids=lambda given: "+".join(given) if isinstance(given, dict) else None,
)
def test_what_the_variables_mean(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    assert read_launch() == expected


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="Slurm runs on Linux")
def test_in_the_shell_of_a_slurm_step_a_solve_is_alone_and_a_typo_is_harmless(tmp_path):
    (tmp_path / "typed").write_text(
        "import sys\nfrom sparsegrid.models import Ramsey\ntpyo\n"
        "print('ranks', Ramsey().solve(level=2).record.ranks, 'mpi4py.MPI' in sys.modules)\n"
    )
    (tmp_path / "asks.py").write_text(
        "from sparsegrid.solvers.parallel.environment import read_launch\nprint(read_launch())"
    )
    commands = "export SLURM_TASK_PID=$$; python -i < typed; python asks.py; true"
    terminal = f"import pty; pty.spawn(['bash', '--norc', '-ic', {commands!r}])"
    done = subprocess.run(
        [sys.executable, "-c", terminal],
        cwd=tmp_path,
        env=environment(**SHELL),
        input="",
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert "NameError" in done.stdout and "ranks 1 False" in done.stdout and str(Launch()) in done.stdout


def test_ranks_that_are_each_alone_on_a_node_find_each_other_and_their_children_do_not_join(tmp_path):
    """PALS says how many ranks this compute node has, and not how many there are."""
    script = """
        import multiprocessing, os, subprocess, sys
        from sparsegrid.models import Ramsey
        from sparsegrid.solvers.parallel import environment, launch
        if __name__ == "__main__":
            os.environ.update(PALS_RANKID=str(launch.launched()[1]), PALS_LOCAL_SIZE="1")
            environment._first = lambda *launchers: None  # what this machine's launcher sets
            solution = Ramsey().solve(level=2)
            from mpi4py import MPI
            assert solution.record.ranks == 2 and MPI.Query_thread() == MPI.THREAD_FUNNELED
            if solution.rank:
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    assert pool.apply(launch.launched) == (1, 0)
            else:
                asks = "from sparsegrid.solvers.parallel.launch import world; assert world() is None"
                subprocess.run([sys.executable, "-c", asks], check=True)
    """
    output_of(run_script(script, tmp_path, 2))


def test_the_thread_level_that_the_user_sets_is_asked_for(tmp_path):
    script = """
        from sparsegrid.solvers.parallel.launch import world
        assert world().size == 2
        from mpi4py import MPI
        assert MPI.Query_thread() == MPI.THREAD_SERIALIZED
    """
    output_of(run_script(script, tmp_path, 2, MPI4PY_RC_THREAD_LEVEL="serialized"))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 1),
        (STEP | {"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": 1}, 4),
        (STEP | {"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": 2, "SPARSEGRID_MPI": 0}, 3),
        (SHELL | {"SLURM_STEP_TASKS_PER_NODE": "4"}, 1),
        (SHELL | {"SLURM_STEP_TASKS_PER_NODE": "4", "PMI_SIZE": 2, "MPI_LOCALNRANKS": 2}, 2),
    ],
)
def test_how_many_ranks_the_compute_node_has(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    assert ranks_on_node() == expected


@pytest.mark.parametrize("apart", ["by comm", "without MPI"])
def test_ranks_that_solve_apart_still_divide_the_cores_and_the_gpus(apart, fake_driver, tmp_path):
    script = f"""
        import os
        os.environ.pop("OMP_NUM_THREADS", None)
        os.sched_getaffinity = lambda process: set(range(8))
        from pycuda import driver
        from sparsegrid import threads
        from sparsegrid.gpu.device import gpu
        from sparsegrid.solvers.parallel.joining import join_team
        threads._quotas, threads._has_openmp, comm = list, lambda: True, None
        if {apart == "by comm"}:
            from mpi4py import MPI
            comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank)
        with join_team(comm) as team:
            gpu()
            os.write(1, f"{{team.size}}-{{threads.thread_count()}}-{{driver.log[0][1]}} ".encode())
    """
    alone = {} if apart == "by comm" else {"SPARSEGRID_MPI": 0}
    done = run_script(script, tmp_path, 2, PYTHONPATH=FAKE_CUDA, FAKE_GPUS=2, **alone)
    assert sorted(output_of(done).split()) == ["1-4-0", "1-4-1"]


def test_large_objects_never_go_as_one_pickle(tmp_path):
    """That fails at 2 GiB before MPI 4. Here the limit is lowered."""
    script = """
        import pickle
        import numpy as np
        from mpi4py import MPI
        import sparsegrid as sg
        from sparsegrid.solvers.parallel.joining import join_team
        def limited(value, *protocol):
            assert len(data := pickle.dumps(value)) < 50_000
            return data
        MPI.pickle.__init__(limited, pickle.loads)
        with join_team() as team:
            assert team.on_master(lambda: np.arange(10_000.0)).tolist() == list(range(10_000))
        f = sg.approximate(lambda x: x * np.arange(10_000), [0], [1], comm=MPI.COMM_WORLD)
        assert np.allclose(f([0.3]), 0.3 * np.arange(10_000))
    """
    output_of(run_script(script, tmp_path, 2))
