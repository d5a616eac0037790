"""Start MPI if this process is one rank of many, and end the whole job if one rank cannot go on."""

import importlib.util
import os
import socket
import sys
import time
from types import TracebackType
from typing import Any, NoReturn

from sparsegrid.solvers.messages import exit_status
from sparsegrid.solvers.parallel.environment import at_prompt, claim_launch, is_child, read_launch


def launched() -> tuple[int, int]:
    """The least number of processes that the launcher has started, and this one's rank, without starting MPI."""
    return read_launch()[:2]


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
        settings = importlib.import_module("mpi4py").rc
        settings(initialize=False, finalize=True)
        if "thread_level" not in vars(settings):  # the user's own choice stands
            settings(thread_level="funneled")  # only one thread calls MPI, and some networks refuse or slow more
    return require_mpi()


def library_name(mpi: Any) -> str:
    return " ".join(mpi.Get_library_version().splitlines()[0].partition(",")[0].split()).strip("\0")


def started_mpi() -> Any:
    """mpi4py's module if MPI is running in this process, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and not is_child() and mpi.Is_initialized() and not mpi.Is_finalized() else None


def world() -> Any:
    """The communicator of all ranks, or None for a process alone."""
    size, _, certain = read_launch()
    if os.environ.get("SPARSEGRID_MPI") == "0" or (size == 1 and certain and started_mpi() is None):
        return None
    try:
        mpi = unstarted_mpi()
    except ValueError:
        if size > 1:
            raise
        return None  # if there are other ranks, they know it, and report this
    if mpi.Is_finalized():
        raise ValueError("MPI has been finalized; call MPI.Finalize() only after the last solve")
    if not mpi.Is_initialized() and not _would_abort(mpi):
        _start(mpi)
    if mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        claim_launch()
    elif size > 1:
        raise ValueError(
            f"several processes were started, but each believes that it is alone: the launcher is not from the MPI "
            f"that mpi4py uses ({library_name(mpi)}). Use that MPI's mpiexec, or srun with the right --mpi; or set "
            "SPARSEGRID_MPI=0 if the processes are meant to be independent"
        )
    return mpi.COMM_WORLD if mpi.Is_initialized() else None


def _would_abort(mpi: Any) -> bool:
    """Under Open MPI's launcher, an MPICH without PMIx aborts as it starts, before we could explain."""
    about = mpi.Get_library_version().lower()
    return "OMPI_COMM_WORLD_SIZE" in os.environ and "mpich" in about and "pmix" not in about


def _start(mpi: Any) -> None:
    """With the thread level that mpi4py would ask for: its environment variables come before its `rc`."""
    settings = sys.modules["mpi4py"].rc
    level = os.environ.get("MPI4PY_RC_THREAD_LEVEL", settings.thread_level).lower()
    if level not in ("single", "funneled", "serialized", "multiple"):
        raise ValueError(f"MPI4PY_RC_THREAD_LEVEL is {level!r}; choose from single, funneled, serialized, multiple")
    if os.environ.get("MPI4PY_RC_THREADS", str(settings.threads)).lower() in ("0", "n", "no", "off", "false"):
        level = "single"
    mpi.Init_thread(getattr(mpi, f"THREAD_{level.upper()}"))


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
        if (mpi := started_mpi()) is not None and os.environ.get("SPARSEGRID_MPI") != "0":
            size = max(size, mpi.COMM_WORLD.size)
        ending = size > 1 and not at_prompt()
        if ending and rank:
            time.sleep(1 + min(rank, 8) / 4)  # if lower ranks have the same error, only one reports it
        previous(kind, error, trace)
        if ending:
            _end_job(1)

    if (launch := read_launch()).size > 1 or not launch.certain:
        sys.excepthook = hook


def _end_job(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    if (mpi := started_mpi()) is not None:
        mpi.COMM_WORLD.Abort(status)
    os.kill(os.getpid(), 9)  # a launcher may overlook a mere exit status before MPI has started, but not this
    raise SystemExit(status)
