"""What a kind of model supplies so that it can be solved with no options."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict


class Try(NamedTuple):
    """The outcome of one proposal. There is no solution if the model cannot even be started that way."""

    solution: Solution | None
    verdict: Verdict


@dataclass(eq=False)
class Brief:
    """What a strategy is told."""

    problem: Any  # on the declared box, or on a first one
    accuracy: float
    asked: bool  # whether the user gave that accuracy
    pinned: Mapping[str, Any]  # the user's own options, which overrule those of every proposal
    max_points: int | None  # for each Markov state and period; a try with more is not kept
    team: Team
    budget: float  # in seconds of a nominal core, as `Verdict.work` counts them
    spent: float = 0.0
    repeated: bool = False  # whether this is one of the solves of an outer loop

    @property
    def left(self) -> float:
        return self.budget - self.spent


# Yields options for `solve`, with an earlier try's solution as "start_from" if that helps, and with "about", which says
# in plain words what is being tried. It is sent each outcome. It may return the try to keep; else the best is kept.
# Every rank runs it. They get the same verdicts, and the master's proposals are the ones that count.
Proposals = Generator[dict[str, Any], Try, Try | None]


@dataclass(frozen=True)
class Strategy:
    propose: Callable[[Brief], Proposals]
    judge: Callable[[Solution, Brief], Verdict]  # of any solution; one that did not converge needs only its `work`
    accuracy: float  # the default
    budget: Callable[[Any], float] = lambda problem: 60.0  # for the default accuracy
