"""Form the team for one solve: its ranks, their threads and their GPUs. And leave it together, whatever happens."""

import math
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from sparsegrid.gpu.device import bind
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.parallel.environment import ranks_on_node
from sparsegrid.solvers.parallel.launch import abort, require_mpi, world
from sparsegrid.solvers.parallel.mpi_team import MPITeam
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.threads import available_cores, thread_count, use_threads

_GRACE = 2.0  # seconds for which a rank that failed waits for the others to fail too
_enclosing: ContextVar[tuple[Any] | None] = ContextVar("enclosing", default=None)  # holds its communicator


@contextmanager
def join_team(comm: Any = None, threads: int | None = None) -> Iterator[Team]:
    """Inside, BLAS has one thread: it neither competes with our threads, nor rounds by their number.

    An error that all ranks raise reaches the caller. One that only some raise ends the job. A solve within
    another, as in an outer loop, has the same ranks and threads.
    """
    if comm is not None and not hasattr(comm, "Split_type"):
        raise ValueError(f"comm is {comm!r}; give an mpi4py communicator, such as MPI.COMM_WORLD")
    if comm is None and (outer := _enclosing.get()) is not None:
        comm, threads = outer[0], threads or thread_count()
    elif comm is None:
        comm = world()
    token = _enclosing.set((comm,))
    try:
        with _joined(comm, threads) as team:
            yield team
    finally:
        _enclosing.reset(token)


@contextmanager
def alone() -> Iterator[None]:
    """Inside, a solve takes this process alone, whatever other ranks there are."""
    token = _enclosing.set((None,))
    try:
        yield
    finally:
        _enclosing.reset(token)


def within_solve() -> bool:
    return _enclosing.get() is not None


@contextmanager
def _joined(comm: Any, threads: int | None) -> Iterator[Team]:
    if comm is None or comm.size == 1:
        with use_threads(_threads_of_rank(Team(), threads)), _libraries().limit(limits=1, user_api="blas"):
            yield Team()
        return
    team = MPITeam(require_mpi(), comm)
    try:
        bind(team.node_rank)
        with use_threads(_threads_of_rank(team, threads)), _libraries().limit(limits=1, user_api="blas"):
            team.threads = team.largest(thread_count())[0]
            yield team
    except BaseException as error:
        if not team.all_have_failed(_GRACE + min(team.rank, 8) / 4):  # staggered, so that one alone reports
            if not isinstance(error, ValueError | OSError | KeyboardInterrupt | SystemExit):
                traceback.print_exception(error)
            abort(error)
        team.free()
        raise
    team.close()


def _threads_of_rank(team: Team, requested: int | None) -> int:
    """Unless it is given, the cores that this rank may use, divided among the ranks that may use them too."""
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(available_cores()))
    known, launched = team.cores_of_node(own), ranks_on_node()
    if team.size == launched == 1:
        return requested or thread_count()
    sharing = sum(bool(own & other) for other in known)
    if launched > len(known):  # other groups cannot be asked, so all are taken to be spread evenly
        sharing = max(sharing, math.ceil(launched * len(own) / len(own.union(_launchers_cores(), *known))))
    if requested is None and "OMP_NUM_THREADS" not in os.environ:
        return max(min(len(own), thread_count()) // sharing, 1)
    threads = requested or thread_count()
    if threads > len(own) and team.rank == 0:
        warnings.warn(
            f"each rank is to run {threads} threads, but is bound to {len(own)} core(s); give Open MPI's mpiexec "
            f"`--bind-to none` or `--map-by slot:PE={threads}`, or srun `--cpus-per-task={threads}`",
            SolveWarning,
            stacklevel=2,
        )
    return threads


def _launchers_cores() -> set[int]:
    """It binds each rank to some of its own."""
    with suppress(OSError, AttributeError):
        return os.sched_getaffinity(os.getppid())
    return set()


@cache
def _libraries() -> ThreadpoolController:
    """Looking for them takes milliseconds, so it is done once, with SciPy's BLAS loaded beside NumPy's."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
