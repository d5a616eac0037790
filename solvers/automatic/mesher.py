"""What a kind of model tells the loop: which meshes may suit it, how to make one finer, and what its users read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.iteration.central import Leap
from sparsegrid.solvers.iteration.driver import Method
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.system import Sample, System
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.domain import Domain

Mesh = dict[str, Any]  # the options of `solve` that name a grid, its region and the quadrature
Afresh = Literal["nearby", "anywhere"] | None  # where a solution of today's problem is looked for, if at all

FEW_STATES = 6  # with more, nearly all of a box is corners that no economy reaches


class Start(NamedTuple):
    about: str  # in words
    mesh: Mesh


class Surveyed(Protocol):
    """A solution and what is known of it: see survey.py."""

    solution: Solution
    problem: Any
    policy: tuple[Interpolant, ...]
    team: Team
    visited: Sample | None
    box: Domain
    trouble: str
    covers_box: bool

    @property
    def yardstick(self) -> Yardstick: ...
    @property
    def residual(self) -> FloatArray: ...
    @property
    def least_error(self) -> float: ...
    @property
    def system(self) -> Any: ...
    @property
    def is_smooth_and_large(self) -> bool: ...
    @property
    def leaps(self) -> list[Leap]: ...


class Reference(NamedTuple):
    """Another solution. The error of the first is `factor` times their difference."""

    problem: Problem
    policy: Policy
    factor: float


class Mesher(ABC):
    problem_class: ClassVar[type[Problem]]
    accuracy: ClassVar[float]  # the default
    spare: ClassVar[float] = 0.06  # of the budget: what may go into beating the default target
    is_warm: ClassVar[bool] = True  # whether a try starts from an earlier one's solution
    lasting: ClassVar[slice] = slice(None)  # the reported columns whose errors are passed on to earlier periods
    prices_risk: ClassVar[bool] = False  # whether a discount factor may give weight to shocks that never happen
    is_indirect: ClassVar[bool] = False  # whether some outputs follow from the system's columns only by a search

    def __init__(self, problem: Any, pinned: Mapping[str, Any]) -> None:
        """`problem` is on the declared box, or on a first one. The user's `pinned` options overrule every mesh."""
        self.problem, self.pinned = problem, pinned
        self.max_points = pinned.get("max_points") or np.inf

    @staticmethod
    @abstractmethod
    def method(problem: Any, options: Options, team: Team) -> Method:
        """What solves on one mesh."""

    @staticmethod  # noqa: B027
    def require_fit(problem: Any) -> None:
        """Raise a `ModelError` if the mesh assumes something of the model that is not so."""

    @staticmethod
    def system(problem: Any, policy: Policy) -> System | None:
        """None if there is no quadrature, and the box is part of the model."""
        return None

    @abstractmethod
    def starts(self, best: Callable[[], Surveyed | None]) -> Iterator[Start]:
        """Coarse meshes, from the likeliest to succeed. `best` gives the best solution so far."""

    @abstractmethod
    def finer(self, survey: Surveyed, mesh: Mesh, gain: float, most: int) -> Mesh:
        """What to change for an error `gain` times as large, with at `most` so many points in a piece. May be empty."""

    def on_box(self, survey: Surveyed, box: FloatArray) -> Mesh:
        """What to change along with the grid's box, since the points then no longer lie where they were chosen."""
        return {}

    def moved(self, survey: Surveyed, mesh: Mesh) -> Mesh:
        """What to change so that a region which the solver chose follows the economy."""
        return {}

    def retreat(self, mesh: Mesh) -> Mesh:
        """What to change, if a mesh could not be solved."""
        return {}

    def reference(self, solution: Solution) -> Reference | None:
        """For a kind whose residual between the points says little: a solution to compare with."""
        return None

    def true_errors(self, survey: Surveyed, aim: float) -> tuple[FloatArray, IntArray] | None:
        """The grid's part at some rows of the survey's sample, if it can be known without another solution."""
        return None

    def unseen(self, survey: Surveyed, reference: Reference, sample: Sample) -> FloatArray | float:
        """At each state, the error that this comparison cannot see."""
        return 0.0

    @abstractmethod
    def visits(self, problem: Any, policy: Policy, box: Domain, team: Team) -> Sample | None:
        """Where the economy goes, in random order; None if it does not settle. A path that ran away gives NaN."""

    @staticmethod
    def doubt(problem: Any, policy: Policy) -> str:
        """Why this is not the model's one solution, whatever its error; empty if it may be."""
        return ""

    def covers_box(self, problem: Any) -> bool:
        return len(problem.space.states) <= FEW_STATES

    def noise(self, solution: Solution) -> float:
        """The error that the solver of one point leaves, which solving again would not show."""
        return 0.0

    def has_kinks(self, survey: Surveyed) -> bool:
        return True

    def names(self) -> Sequence[str]:
        """Of what `reported` gives."""
        return [*self.problem.variables["output"].names, *self.problem.variables["derived"].names]

    @abstractmethod
    def reported(self, problem: Any, policy: Policy, sample: Sample, afresh: Afresh = None) -> FloatArray:
        """What users read at these states. If `afresh`, today's problem is solved there against the policy."""

    def weights(self, sample: Sample, reported: FloatArray) -> FloatArray | float:
        """How much each of those numbers counts."""
        return 1.0

    @abstractmethod
    def yardstick(self, problem: Any, policy: Policy, sample: Sample, reported: FloatArray) -> Yardstick: ...

    def stored_scales(self, survey: Surveyed, sample: Sample, stored: FloatArray) -> FloatArray:
        """What a change in each stored value is small or large against. For a kind that has a `system`."""
        raise NotImplementedError

    def resolved(self, problem: Any) -> slice:
        """The stored columns that a grid must resolve."""
        return slice(None)

    @property
    def sample_size(self) -> int:
        """The number of states in the box at which a solution is judged."""
        return 4000

    @property
    def searches(self) -> float:
        """How often an iteration solves each point, in effect."""
        return 1.0

    def shortcut(self, problem: Any) -> float:
        """The share of `point_work` that a point takes within a solve."""
        return 1.0

    @property
    def iteration_work(self) -> float:
        """Besides that of its points."""
        return 1.5e-3

    @abstractmethod
    def point_work(self, problem: Any, grid: Any) -> float:
        """Of solving one point from a good start, in seconds of a nominal core. See work.py."""
