"""Run the job scripts with bash, under a scheduler's variables, with mpiexec standing in for srun."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from processes import FAKE_CUDA, PATH, environment, mpiexec, output_of, run

import sparsegrid as sg


@pytest.fixture
def job(tmp_path):
    """The variables of a job that runs in a copy of jobs/."""
    shutil.copytree(Path(__file__).parents[1] / "jobs", tmp_path, dirs_exist_ok=True)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    for name, body in {
        "srun": f'echo $$ > step; shift; exec {" ".join(mpiexec(2))} "$@"',
        "scancel": 'kill -s "${1#--signal=}" "$(cat step)"',
        "scontrol": 'echo "$@" > requeued',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    scheduler = {"SLURM_CPUS_PER_TASK": 1, "SLURM_JOB_ID": 7, "PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": "nodes"}
    local = {"HYDRA_LAUNCHER": "fork"}  # MPICH reads the node file, and must never reach for ssh
    return scheduler | local | {"PATH": f"{tmp_path}{os.pathsep}{PATH}", "COUNTRIES": 2}


@pytest.mark.parametrize("script", ["hybrid.slurm", "hybrid.pbs", "gpu.slurm"])
def test_a_script_solves_and_saves(script, job, tmp_path, fake_driver):
    assert output_of(run(["bash", script], tmp_path, PYTHONPATH=FAKE_CUDA, **job)).count("log10 errors") == 1
    solution = sg.load(tmp_path / "irbc.npz")
    assert solution.converged and solution.record.ranks == 2
    assert solution.record.options["device"] == ("gpu" if "gpu" in script else "cpu")


def test_a_task_of_the_array_takes_its_part_of_the_sweep(job, tmp_path):
    table = output_of(run(["bash", "array.slurm"], tmp_path, SLURM_ARRAY_TASK_ID=2, SLURM_ARRAY_TASK_COUNT=4, **job))
    assert [line.split(",")[0] for line in table.splitlines()] == ["phi", "1.25", "1.5"]
    assert len(list((tmp_path / "irbc-sweep").iterdir())) == 2


def test_at_the_wall_time_it_saves_and_requeues(job, tmp_path):
    script = tmp_path / "solve_irbc.py"
    text = script.read_text()
    script.write_text(text.replace("level=3", "level=3, tol=1e-300, max_iterations=10**9"))
    with subprocess.Popen(["bash", "requeue.slurm"], cwd=tmp_path, env=environment(**job)) as process:
        deadline = time.monotonic() + 60
        while not (tmp_path / "irbc-checkpoint.npz").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) != 0
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    script.write_text(text)
    assert "resuming from" in run(["bash", "requeue.slurm"], tmp_path, **job).stderr
    assert sg.load(tmp_path / "irbc.npz").converged


def test_every_slurm_script_is_warned_of_the_wall_time_and_ends_when_a_rank_does():
    scripts = [path.read_text() for path in (Path(__file__).parents[1] / "jobs").glob("*.slurm")]
    assert len(scripts) == 4
    assert all("\n#SBATCH --signal=" in text and "\nsrun --kill-on-bad-exit " in text for text in scripts)


def test_under_pbs_crays_launcher_gets_its_own_flags_and_a_signal_before_the_wall_time(job, tmp_path):
    launcher = tmp_path / "pals" / "mpiexec"
    launcher.parent.mkdir()
    launcher.write_text(
        "#!/bin/bash\ntrap 'echo mpiexec $@; exit' USR1\nfor _ in {1..600}; do sleep 0.05; done\nexit 1\n"
    )
    launcher.chmod(0o755)
    job |= {"PATH": f"{launcher.parent}{os.pathsep}{job['PATH']}", "OMP_NUM_THREADS": 16, "SAVE_AFTER": 2}
    given = output_of(run(["bash", "hybrid.pbs"], tmp_path, **job))
    assert given == "mpiexec -n 2 --ppn 2 --depth 16 --cpu-bind depth python solve_irbc.py\n"
