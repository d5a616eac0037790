"""What a launcher's environment variables say about this process, without starting MPI.

Variables are inherited, so a process that sees them need not be a rank. A rank's children are not, and nor is what a
user starts from the shell of `srun --pty bash`.
"""

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

# What each launcher sets: the number of processes, and this one's rank.
_OPEN_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
_MVAPICH = ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK")
_PMI = ("PMI_SIZE", "PMI_RANK")  # by MPICH's and Intel's mpiexec, and by `srun --mpi=pmi2`
_SLURM = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
_HYDRA = "MPI_LOCALNRANKS"  # by those two mpiexec, and not by srun
# Cray's launchers, PMIx's own, and `mpiexec -pmi-port` give a rank and no total.
_RANK_ONLY = ("PALS_RANKID", "ALPS_APP_PE", "PMIX_RANK", "PMI_RANK", "PMI_ID")
# How many ranks this compute node has, under all launchers but srun.
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE", _HYDRA, "PALS_LOCAL_SIZE")
_CLAIM = "SPARSEGRID_RANK_PROCESS"  # the process that these variables were meant for
_PROCESS = os.getpid()


class Launch(NamedTuple):
    size: int = 1  # there are at least so many ranks
    rank: int = 0
    certain: bool = True  # if not, only MPI knows whether this is rank 0 of several


def read_launch() -> Launch:
    """How this process was started, if it is to work with the others."""
    return Launch() if os.environ.get("SPARSEGRID_MPI") == "0" or is_child() else _launch()


def has_company() -> bool:
    """Whether starting MPI here may wait for other processes, even if this one is meant to work alone."""
    return _launch() != Launch()


def ranks_on_node() -> int:
    """The processes that the launcher started on this compute node, whatever groups they work in."""
    if not has_company():
        return 1
    if size := next(filter(None, map(_number, _LOCAL_SIZES)), None):
        return size
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # as in 4(x2),3
    sizes, node = [int(size) for size, times in runs for _ in range(int(times or 1))], _number("SLURM_NODEID") or 0
    return sizes[node] if node < len(sizes) else 1


def _launch() -> Launch:
    if by_mpiexec := _first(_OPEN_MPI, *([_PMI] if _HYDRA in os.environ else []), _MVAPICH):
        return by_mpiexec
    if "SLURM_PTY_PORT" in os.environ and _number("SLURM_PROCID") == 0:
        task = _number("SLURM_TASK_PID")
        if at_prompt() or (task != os.getpid() and _is_interactive_shell(task)):
            return Launch()
        if task != os.getpid():  # within a script, which srun or sbatch may have started from such a shell
            return Launch(certain=False)
    if counted := _first(_PMI, _SLURM):
        return counted
    rank = next((rank for rank in map(_number, _RANK_ONLY) if rank is not None), None)
    if rank is None:
        return Launch()
    size = max(rank + 1, _number("PALS_LOCAL_SIZE") or 1)
    return Launch(size, rank, certain=size > 1)


def claim_launch() -> None:
    """Tell the programs that this rank starts that the launcher's variables are not meant for them."""
    os.environ[_CLAIM] = str(os.getpid())


def is_child() -> bool:
    """Whether a rank, or `multiprocessing`, started this process."""
    multiprocessing = sys.modules.get("multiprocessing")
    return (
        os.getpid() != _PROCESS
        or _number(_CLAIM) not in (None, _PROCESS)
        or (multiprocessing is not None and multiprocessing.parent_process() is not None)
    )


def at_prompt() -> bool:
    """Whether a user is typing at Python's prompt, or will be when the script ends."""
    return hasattr(sys, "ps1") or bool(sys.flags.interactive)


def _is_interactive_shell(task: int | None) -> bool:
    """Such a shell has a terminal, and runs each command in a process group of its own. Unknown counts as yes."""
    try:
        _, _, group, _, terminal, *_ = Path(f"/proc/{task}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return True
    return terminal != "0" and int(group) != os.getpgrp()


def _first(*launchers: tuple[str, str]) -> Launch | None:
    for names in launchers:
        size, rank = map(_number, names)
        if size is not None and rank is not None:
            return Launch(size, rank)
    return None


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None
