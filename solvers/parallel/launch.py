"""How this process was started: alone, or as one rank of many. MPI starts only in the second case."""

import importlib.util
import os
import socket
import sys
import time
from types import TracebackType
from typing import Any, NoReturn

from sparsegrid.solvers.messages import exit_status

# What each launcher sets: the number of processes, and this one's rank.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_PROCESS = os.getpid()  # a forked child is no rank


def launched() -> tuple[int, int]:
    """The launcher's count of processes, and this one's rank, without starting MPI."""
    if os.environ.get("SPARSEGRID_MPI") != "0" and os.getpid() == _PROCESS:
        for names in _LAUNCHERS:
            size, rank = (os.environ.get(name, "") for name in names)
            if size.isdecimal() and rank.isdecimal():
                return int(size), int(rank)
    return 1, 0


def require_mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ValueError(
            f"MPI is not available ({' '.join(str(error).split())[:200]}); on a laptop run `pip install mpi4py mpich`, "
            "and on a cluster load the site's MPI and run `pip install mpi4py`"
        ) from None
    return MPI


def unstarted_mpi() -> Any:
    """mpi4py's module. If it has not been imported yet, importing it here does not start MPI."""
    if "mpi4py.MPI" not in sys.modules and importlib.util.find_spec("mpi4py") is not None:
        importlib.import_module("mpi4py").rc(initialize=False, finalize=True)
    return require_mpi()


def library_name(mpi: Any) -> str:
    return " ".join(mpi.Get_library_version().splitlines()[0].partition(",")[0].split()).strip("\0")


def started_mpi() -> Any:
    """mpi4py's module if MPI is running in this process, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and os.getpid() == _PROCESS and mpi.Is_initialized() and not mpi.Is_finalized() else None


def world() -> Any:
    """The communicator of all ranks, or None for a process alone."""
    size, _ = launched()
    if os.environ.get("SPARSEGRID_MPI") == "0" or (size == 1 and started_mpi() is None):
        return None
    mpi = _start_under_open_mpi() if "OMPI_COMM_WORLD_SIZE" in os.environ else require_mpi()
    if size > 1 and not (mpi.Is_initialized() and mpi.COMM_WORLD.size > 1):
        raise ValueError(
            f"{size} processes were started, but each believes that it is alone: the launcher is not from the MPI "
            f"that mpi4py uses ({library_name(mpi)}). Use that MPI's mpiexec, or srun with the right --mpi; or set "
            "SPARSEGRID_MPI=0 if the processes are meant to be independent"
        )
    return mpi.COMM_WORLD if mpi.Is_initialized() else None


def _start_under_open_mpi() -> Any:
    """An MPICH without PMIx would abort as it starts, before we could explain. So it is not started."""
    if "mpi4py.MPI" in sys.modules:
        return require_mpi()
    mpi = unstarted_mpi()
    if "mpich" not in (about := mpi.Get_library_version().lower()) or "pmix" in about:
        mpi.Init_thread()
    return mpi


def abort(error: BaseException) -> NoReturn:
    """End the whole job, since the other ranks would wait for this one forever."""
    cause = " ".join(str(error).split())
    _, rank = launched()
    print(f"error on rank {rank} ({socket.gethostname()}): {type(error).__name__}: {cause}", file=sys.stderr)
    _end_job(exit_status(error))


def end_job_on_uncaught_errors() -> None:
    """By default a rank that raises waits in MPI_Finalize, and the job hangs."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        size, rank = launched()
        if size > 1 and rank:
            time.sleep(1 + min(rank, 8) / 4)  # if lower ranks have the same error, only one reports it
        previous(kind, error, trace)
        if size > 1:
            _end_job(1)

    if launched()[0] > 1:
        sys.excepthook = hook


def _end_job(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    if (mpi := started_mpi()) is not None:
        mpi.COMM_WORLD.Abort(status)
    os.kill(os.getpid(), 9)  # a launcher may overlook a mere exit status before MPI has started, but not this
    raise SystemExit(status)
