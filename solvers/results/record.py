"""How a solve went."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sparsegrid.solvers.arrays import Metadata
from sparsegrid.solvers.results.verdict import Verdict

History = list[tuple[int, float, float]]  # for each iteration: the points, the change, and the seconds so far


class Deferred(NamedTuple):
    """A verdict that is computed when it is first asked for."""

    compute: Callable[[], Verdict]
    caveat: str  # until then
    left_out: str = ""


class _VerdictField:
    def __get__(self, record: Any, owner: Any = None) -> Verdict | None:
        if record is not None and isinstance(vars(record)["verdict"], Deferred):
            vars(record)["verdict"] = vars(record)["verdict"].compute()
        return None if record is None else vars(record)["verdict"]

    def __set__(self, record: Any, verdict: Verdict | Deferred | None) -> None:
        vars(record)["verdict"] = verdict


@dataclass(frozen=True)
class Record:
    converged: bool
    message: str  # why not; or, if it did converge, the limit that ended its refinement
    history: History
    failed_states: list[list[float]]  # the points of the last sweep that no solver could solve
    failed_markov_states: list[int]
    options: Metadata
    ranks: int
    threads: int
    stage: int  # these two let a checkpoint resume; see Iterate
    frozen: bool
    cut_short: bool = False  # whether that limit left the refinement far from its goal
    failures: int = 0  # how often a point could not be solved, over all sweeps
    verdict: _VerdictField = _VerdictField()  # None if the call named its grid, and no accuracy
    about: str = ""  # what the solver chose, in words
    tries: list[str] = field(default_factory=list)  # all that it tried, in words

    @property
    def outcome(self) -> str:
        if not self.converged or self.verdict is None:
            return "converged" if self.converged else "NOT converged"
        return "accurate" if self.verdict.accurate else "NOT accurate"

    @property
    def left_out(self) -> str:
        """The states that the verdict does not cover, in words. This computes no deferred verdict."""
        return getattr(vars(self)["verdict"], "left_out", "")

    @property
    def caveat(self) -> str:
        """What the solve warned of, and whatever is made from its solution warns of again; empty if nothing."""
        if not self.converged:
            return f"this solution did not converge: {self.message}"
        if isinstance(deferred := vars(self)["verdict"], Deferred):
            return deferred.caveat
        if self.verdict is not None:
            return "" if self.verdict.accurate else self.verdict.describe()
        return self.message if self.cut_short else ""
