"""Run scripts and commands as a user would, in a process of their own."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

SUPPORT = Path(__file__).parent
FAKE_CUDA = SUPPORT / "fake_cuda"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
COMMAND = [sys.executable, "-m", "sparsegrid"]


def environment(**more):
    # Open MPI needs leave to run as root, and with more ranks than cores.
    allowed = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # the same, from version 5 on
    }
    return (
        os.environ | allowed | {"PATH": PATH, "MPLBACKEND": "Agg"} | {name: str(value) for name, value in more.items()}
    )


def mpiexec(ranks):
    if ranks is None:
        return []
    if (launcher := shutil.which("mpiexec", path=PATH)) is None:
        pytest.skip("there is no mpiexec")
    return [launcher, "-n", str(ranks)]


def run(command, folder, ranks=None, timeout=180, **variables):
    command = [*mpiexec(ranks), *map(str, command)]
    return subprocess.run(
        command, cwd=folder, env=environment(**variables), capture_output=True, text=True, timeout=timeout
    )


def run_script(text, folder, ranks=None, **more):
    Path(folder, "script.py").write_text(textwrap.dedent(text))
    return run([sys.executable, "script.py"], folder, ranks, **more)


def output_of(done):
    assert done.returncode == 0, f"{done.args}\n{done.stdout}\n{done.stderr}"
    return done.stdout
