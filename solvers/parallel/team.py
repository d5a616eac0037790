"""The ranks that solve together. Every rank runs the same loop, and they meet in the methods of a Team."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.threads import use_threads

T = TypeVar("T")


class Team:
    """One process alone."""

    rank = 0
    size = 1

    def sweep(self, count: int, width: int, work: Callable[[slice], FloatArray]) -> FloatArray:
        """The (count, width) array whose rows `work` computes, a chunk at a time. Every rank gets all of it.

        A row must not depend on the chunk that it is in.
        """
        return work(slice(0, count))

    def on_master(self, action: Callable[[], T]) -> T:
        """Run `action` on the master alone. Every rank gets its result, or its exception."""
        return action()


@contextmanager
def join_team(comm: Any = None, threads: int | None = None) -> Iterator[Team]:
    """The team for one solve. Inside, BLAS has one thread, so that results do not depend on the thread count."""
    with use_threads(threads), threadpool_limits(1, user_api="blas"):
        yield Team()
