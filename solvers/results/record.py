"""How a solve went."""

from dataclasses import dataclass

from sparsegrid.solvers.arrays import Metadata

History = list[tuple[int, float, float]]  # for each iteration: the points, the change, and the seconds so far


@dataclass(frozen=True)
class Record:
    converged: bool
    message: str  # why not
    history: History
    failed_states: list[list[float]]  # the points of the last sweep that no solver could solve
    failed_markov_states: list[int]
    options: Metadata
    ranks: int
    threads: int
    stage: int  # these two let a checkpoint resume; see Iterate
    frozen: bool
