"""The meshes of a Bellman model, and what is judged: V, the choices, and the controls of those taken."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsegrid import Grid, LejaGrid
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.growth import grown
from sparsegrid.solvers.automatic.judging import judged
from sparsegrid.solvers.automatic.mesher import Afresh, Mesh, Mesher, Start, Surveyed
from sparsegrid.solvers.automatic.work import node_work, solve_work
from sparsegrid.solvers.automatic.yardstick import Yardstick, spread
from sparsegrid.solvers.bellman import steepness
from sparsegrid.solvers.bellman.backward import BackwardInduction
from sparsegrid.solvers.bellman.check import checked_guess
from sparsegrid.solvers.bellman.choice import Choice
from sparsegrid.solvers.bellman.cuts import states_moved
from sparsegrid.solvers.bellman.full_grids import doubled, full_grid
from sparsegrid.solvers.bellman.integers import found_integers, require_integers
from sparsegrid.solvers.bellman.method import ValueIteration
from sparsegrid.solvers.bellman.operator import ACCURACY
from sparsegrid.solvers.bellman.post_decision import POINTS_SHARE, standing_cut
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.queries import rougher
from sparsegrid.solvers.bellman.system import BellmanSystem
from sparsegrid.solvers.bellman.visits import visits
from sparsegrid.solvers.iteration.bases import described, top_level
from sparsegrid.solvers.iteration.driver import Method
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.box import fitted_box
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import depths, has_every_state
from sparsegrid.solvers.specification.quadrature import Product, quadrature_for_kinks

_FIRST_REFINE, _FIRST_POINTS = 1e-2, 60  # the second for each state squared
_HEAD_START = 5  # times as fine: until a grid has found the jumps or the curves of kinks, its error hardly falls
_KINK_NODES = {1: 17, 2: 60}  # to begin with: few nodes turn one kink into several, which pass for an error of the grid
_MOST_STATES = 4e6  # whole numbers, Markov states and periods in all, which may be solved one by one
_SOLVED_QUERIES = 800, 1600  # states to judge at, if each takes a search: under a short horizon, and a long one
_DEAR = 2.0  # seconds of a nominal core
_NEAR_FACES, _FULL_LEVEL = 12, 5  # levels: of a grid without points on the faces, and along each state of a full one
_LEAST_OFFSET = 0.01  # of the width, for a shifted log: a full grid cannot make up for a scale that is too steep
_HOWARD_STEPS = 3.0  # whole expectations that those of one iteration cost, by W
_WILD = 5e-3  # with such a residual on a full grid, a sparse one would do worse
_FREE_NODES = 400
_SHORT = 20  # periods
_RARE = 0.2  # a choice that is taken in a smaller share of the states counts for less
_ESCAPING = 0.75  # of the states
_LOOKUP = 2e-7  # the work of finding one of tomorrow's states in a table
_FLOOR_NODES, _OTHER_NODES = 61, 5
_ONE_READ = 5.0  # nodes, which a search's step costs as much as if it reads W alone
_DERIVATIVES = 2.0  # times the payoff's work: with its slopes and its curvature
_SEARCH_STEPS, _MOST_STEPS = 3, (6, 12)  # for each control; and in all, without a horizon and with one


class BellmanMesher(Mesher):
    problem_class, accuracy, is_indirect = BellmanProblem, 2e-3, True
    system, require_fit = BellmanSystem, staticmethod(require_integers)
    lasting = slice(1)
    problem: BellmanProblem

    def __init__(self, problem: BellmanProblem, pinned: Mapping[str, Any]) -> None:
        is_free = "integer_states" not in pinned and pinned.get("basis", "boundary") == "boundary"
        self._integers = found_integers(problem) if is_free else []
        if self._integers:
            problem = BellmanProblem(replace(problem.specification, space=problem.space.with_integers(self._integers)))
        super().__init__(problem, pinned)

    @staticmethod
    def method(problem: BellmanProblem, options: Options, team: Team) -> Method:
        if options.criterion == "difference" and problem.choice_count < 2:
            raise ValueError("criterion 'difference' compares discrete choices, and this model has none")
        require_integers(problem)
        return (ValueIteration if problem.horizon is None else BackwardInduction)(problem, options, team)

    def starts(self, best: Callable[[], Surveyed | None]) -> Iterator[Start]:
        tried, domain, space = list[Any](), self.problem.space.domain, self.problem.space
        count = np.prod(domain.counts, dtype=float) if domain.whole.all() else np.inf
        if count <= self.max_points and count * len(space.chain) * (self.problem.horizon or 1) <= _MOST_STATES:
            mesh = {"integer_states": self._integers or None, "level": int(np.sum(depths(domain) - 1)) + 1}
            yield Start("every state, since all are whole numbers", mesh)
        for scales, degree in self._ways(best):
            scales = {} if "log_scale" in self.pinned else scales
            if (scales, degree) not in tried:
                if not tried and self._wants_full_grid:
                    yield self._on_full_grid(scales)
                    if (known := best()) and not known.trouble and known.residual.max() > _WILD:
                        return
                tried.append((scales, degree))
                yield self._start(scales, degree, best())
                if len(tried) == 1 and degree and best() is None and self._may_leave_faces:
                    yield self._start(scales, degree, None, "modified")

    def _ways(self, best: Callable[[], Surveyed | None]) -> Iterator[tuple[dict[str, float], int]]:
        """Which variables are in logs, and the degree of the pieces; 0 for polynomials."""
        problem, states = self.problem, steepness.plain_logs(self.problem)
        if not (problem.has_kinks or problem.is_constrained or problem.horizon or problem.space.box.integers):
            yield {}, 0
        degree = 3
        if problem.is_constrained and (shifted := steepness.shifted_logs(problem, steepness.best_reward(problem))):
            yield self._with_outputs(shifted | states), degree
        if states:
            yield self._with_outputs(states), degree
        yield {}, degree
        if (known := best()) is None:
            profile = steepness.guessed_reward(problem)
        else:
            profile = lambda at, markov: known.problem.evaluate(known.policy, at, markov)[:, 0]  # noqa: E731
        if shifted := steepness.shifted_logs(problem, profile):
            yield self._with_outputs(states | shifted), degree
        elif problem.settings.get("value_limit"):
            yield states | {"value": 0.0}, degree
        for scales in ((known := best()) and known.solution.record.options.get("log_scale"), states):
            yield scales or {}, 1

    @property
    def _has_curves(self) -> bool:
        """In one state, a grid can close in on each kink of a control. In more, the kinks are curves, and it cannot."""
        problem = self.problem
        has_curves = problem.is_constrained and np.count_nonzero(~problem.space.box.whole) > 1
        return bool(has_curves and problem.has_controls and "interpolate" not in self.pinned)

    @property
    def _has_long_chain(self) -> bool:
        """Then one post-decision value for all Markov states saves most of the work, and only V needs a grid."""
        problem = self.problem
        cuts = (standing_cut(problem, k, c.nodes) for k, c in enumerate(problem.operator().choices) if c.controls)
        return problem.has_long_chain and problem.has_controls and "interpolate" not in self.pinned and all(cuts)

    @property
    def _wants_full_grid(self) -> bool:
        """Choices take over from each other along curves. Sweeps on a coarse sparse grid may then never settle."""
        problem = self.problem
        is_plane = np.array_equal(problem.space.box.whole, problem.switches) and (~problem.switches).sum() == 2
        points = (2 ** (_FULL_LEVEL - 1) + 1) ** 2 * 3 ** int(problem.switches.sum())
        return bool(is_plane and problem.has_ripples and not problem.horizon and points <= self.max_points)

    @property
    def _may_leave_faces(self) -> bool:
        """The constraints may leave but one choice on a face, which no search can find. None at all is the user's."""
        problem, domain = self.problem, self.problem.space.domain
        if domain.integers or not any(problem.settings["equalities"]):
            return False
        try:
            points = Points([Grid(*domain.box, 3)] * len(problem.space.chain), domain)
            checked_guess(problem, problem.operator((problem.horizon or 1) - 1), points, (problem.horizon or 1) - 1)
        except ModelError:
            return False
        return True

    def _with_outputs(self, states: dict[str, float]) -> dict[str, float]:
        value = [] if self.problem.settings.get("value_limit") is None else ["value"]
        outputs = [*value, *steepness.positive_controls(self.problem)]
        return states | {name: 0.0 for name in outputs if name not in self.problem.space.states.names}

    def _posing(self, scales: dict[str, float], known: Surveyed | None, is_full: bool = False) -> Mesh:
        """All of a first mesh but its grid."""
        problem, space = self.problem, self.problem.space
        mesh: Mesh = {"log_scale": scales or None, "integer_states": self._integers or None}
        solves_queries = problem.solves_queries or (known and known.problem.solves_queries)
        if solves_queries or (problem.horizon and (self._has_curves or self._has_long_chain)):
            mesh["interpolate"] = "expectation"
        nodes = _KINK_NODES.get(space.shocks.normals, 0) * (3 if is_full else 1)  # by W, they then cost little
        if nodes and len(space.states) == 1 and not problem.has_controls:  # nodes then cost next to nothing
            nodes = max(nodes, _FREE_NODES // len(space.chain) // len(space.shocks.outcomes) | 1)
        if problem.has_kinks and len(space.shocks.normal_weights) < nodes:
            mesh["quadrature"] = quadrature_for_kinks(space.shocks.normals, nodes).describe()
        if rule := self._nodes_for_floors():
            mesh["quadrature"] = rule.describe()
        learnt = ("quadrature", "bounds") if space.unbounded.any() else ("quadrature",)
        options = known.solution.record.options if known else {}
        return mesh | {name: value for name, value in options.items() if name in learnt}

    def _start(self, scales: dict[str, float], degree: int, known: Surveyed | None, basis: str = "boundary") -> Start:
        problem, space, states = self.problem, self.problem.space, len(self.problem.space.states)
        mesh = self._posing(scales, known)
        if not degree:
            return Start("polynomials", mesh | {"grids": [described(LejaGrid(*space.domain.box, 3, "normal"))]})
        level = 5 if states <= 2 else 4 if states <= 4 else 3 if states <= 24 else 2
        while len(grid := Grid(np.zeros(states), 1, level, basis, degree)) > self.max_points:
            level -= 1
        switches, whole = int(problem.switches.sum()), [space.states.names[k] for k in space.box.integers]
        first = _FIRST_POINTS * min(states - switches, 3) ** 2 * (2 if switches else 1)
        head_start = _HEAD_START if problem.horizon and (problem.has_jumps or "interpolate" in mesh) else 1
        refine = _FIRST_REFINE / head_start
        if problem.horizon and states == 1:  # so many times the points cost no more than a period does anyway
            each = self.point_work(problem, grid) * self.searches * len(space.chain)
            free = int(np.clip(self.iteration_work / (each * first), 1, _HEAD_START))
            head_start = 1 if self._has_long_chain else max(head_start, free)
            refine = min(refine, _FIRST_REFINE / free**3)
        most = int(min(max(len(grid), first * head_start), self.max_points))
        mesh |= {"level": level, "degree": degree, "criterion": "error", "refine": refine, "max_points": most}
        mesh |= (
            {"max_level": 20 + states} if basis == "boundary" else {"max_level": _NEAR_FACES + states, "basis": basis}
        )
        about = f"{('straight', 'quadratic', 'cubic')[degree - 1]} pieces" + " off the faces" * (basis != "boundary")
        about += f", with {', '.join(scales)} in logs" * bool(scales)
        about += f", with {' and '.join(whole)} on whole numbers" * bool(whole)
        return Start(about + ", and a search at each query" * ("interpolate" in mesh), mesh)

    def _on_full_grid(self, scales: dict[str, float]) -> Start:
        space, domain = self.problem.space, self.problem.space.domain
        furthest = dict(zip(space.states.names, space.lower - _LEAST_OFFSET * (space.upper - space.lower), strict=True))
        scales = {name: origin and float(min(origin, furthest[name])) for name, origin in scales.items()}
        mesh = self._posing(scales, None, is_full=True) | ({"interpolate": "expectation"} if self._has_curves else {})
        grid = full_grid(domain, np.full(len(domain.lower), _FULL_LEVEL), 3)
        return Start("cubic pieces on a full grid", mesh | {"grids": [described(grid)]})

    def finer(self, survey: Surveyed, mesh: Mesh, gain: float, most: int) -> Mesh:
        """Pieces are refined within the solve, period by period, so it takes only a lower threshold."""
        grid = max((piece.grid for piece in survey.policy), key=len)
        if has_every_state(grid, survey.problem.space.domain) and not mesh.get("refine"):
            return {}
        if grid.kind != "local":
            return {"level": top_level(grid) + 1} if self.problem.horizon else grown(self, survey, gain, most)
        if mesh.get("grids") and not mesh.get("refine") and self._wants_full_grid:
            finer = doubled(survey.policy, survey.problem.space.domain, self.problem.choice_count, most)
            return {"grids": [described(finer)]} if len(grid) < len(finer) <= self.max_points else {}
        if mesh.get("criterion") != "error":
            refine, deepest = float(survey.residual.max()) * gain, 20 + grid.dimensions
            return {"criterion": "error", "refine": refine, "max_level": deepest, "max_points": most, "grids": None}
        if self._would_be_dear(survey):
            return {"interpolate": "expectation", "refine": float(f"{mesh['refine'] * 0.1:.1e}"), "max_points": most}
        cut_short = len(grid) > 0.7 * (mesh.get("max_points") or np.inf)
        return {"refine": float(f"{mesh['refine'] * max(gain, 0.3 if cut_short else 0.1):.1e}"), "max_points": most}

    def _would_be_dear(self, survey: Surveyed) -> bool:
        """To go on interpolating the controls. A search at each query needs fewer points, but slows a simulation."""
        record, target = survey.solution.record, self.pinned.get("accuracy") or self.accuracy
        may_change = self._has_curves and not survey.problem.solves_queries and record.about and not record.verdict
        shortfall = survey.residual.max() / target
        return bool(may_change and shortfall > 1 and solve_work(self, survey.solution) * shortfall > _DEAR)

    def on_box(self, survey: Surveyed, box: FloatArray) -> Mesh:
        """A grid that had every state is to have them on the wider box too."""
        options = survey.solution.record.options
        if options["refine"] or not has_every_state(survey.policy[0].grid, survey.problem.space.domain):
            return {}
        return {"level": min(options["level"] + 2 * box.shape[1], MAX_TOTAL_LEVEL)}

    def moved(self, survey: Surveyed, mesh: Mesh) -> Mesh:
        free = np.isinf(self.problem.space.limits)
        box = fitted_box(survey.problem, survey.policy, "bounds" in mesh, free) if free.any() else None
        return {"bounds": box} if box else {}

    def visits(self, problem: BellmanProblem, policy: Policy, box: Domain, team: Team) -> Sample:
        """Under a horizon, those who start near a face may well leave the box. They count by what that does inside."""
        visited = visits(problem, policy, box, self.sample_size // 2, seed=2)
        inside = ~box.is_outside(visited.states).any(axis=1)
        return visited.at(inside) if problem.horizon and inside.any() else visited

    @staticmethod
    def doubt(problem: BellmanProblem, policy: Policy) -> str:
        """Borrowing without limit solves a Bellman equation too, as does leaving for where V is extended too kindly."""
        states, markov = problem.space.declared_box.draw(np.random.default_rng(0), 256), problem.sample(256)[1]
        if problem.horizon or problem.leaving(policy, states, markov) < _ESCAPING:
            return ""
        return (
            "from nearly every state the agent leaves the box at once, as in a Ponzi scheme; "
            "bound the controls so that the states stay in it, widen it, or give a guess() for V with the right slope"
        )

    def noise(self, solution: Solution) -> float:
        """At a maximum, a control is only as accurate as the square root of the value."""
        return self.problem.has_controls * (ACCURACY * solution.record.options["tol"]) ** 0.5 / 8

    def has_kinks(self, survey: Surveyed) -> bool:
        """Tomorrow's value is seldom smooth. But with many shocks and no choice, a rule for kinks is the worse one."""
        smooth = survey.policy[0].grid.kind != "local" or self.problem.space.shocks.normals > 3
        return self.problem.has_kinks or not smooth

    def names(self) -> list[str]:
        choices = self.problem.settings["choices"] or ["going on"]
        return [*super().names(), *(f"the chance of {choice!r}" for choice in choices)]

    def reported(self, problem: BellmanProblem, policy: Policy, sample: Sample, afresh: Afresh = None) -> FloatArray:
        """Where queries are solved, solving `afresh` would show nothing. A rougher answer then shows the error."""
        system, continuous = BellmanSystem(problem, policy), ~problem.space.box.whole
        stored = start = system.stored(sample) if afresh else system.answered(sample)
        if afresh:
            tomorrow = [rougher(piece, continuous) for piece in policy] if problem.solves_queries else policy
            stored = BellmanSystem(problem, tomorrow, afresh).updated(sample, start)
        period, markov = np.divmod(sample.pieces, len(problem.space.chain))
        today = problem.today(sample.states, markov, period)
        found = problem.outcome_at(today, stored)
        if afresh and problem.solves_queries:
            found["outputs"][:, 0] = problem.outcome_at(today, start)["outputs"][:, 0]
        derived = problem.derived(sample.states, markov, found["outputs"], period)
        return np.hstack([found["outputs"], derived, found["probabilities"] * (1 - found["stops"])])

    def weights(self, sample: Sample, reported: FloatArray) -> FloatArray:
        """A choice's value and its controls count by the chance that it is taken, so a forbidden one never does."""
        problem, weights = self.problem, np.ones_like(reported)
        chances = np.nan_to_num(reported[:, -problem.choice_count :], nan=1.0)
        named = len(problem.settings["choices"])
        weights[:, 1 : 1 + named] = 0
        if "stopping_value" in problem.tapes and len(values := reported[np.isfinite(reported[:, 0]), 0]):
            # Far out of the money, to stop and to go on are both worth nothing, and a tie is no error.
            weights[reported[:, 0] < values.min() + self.accuracy * spread(values), -problem.choice_count :] = 0
        today = problem.today(sample.states, *np.divmod(sample.pieces, len(problem.space.chain))[::-1])
        for index, (chance, own) in enumerate(zip(chances.T, problem.control_columns, strict=True)):
            own = slice(own.start + 1 + named - problem.choice_count, own.stop + 1 + named - problem.choice_count)
            weights[:, own] = (
                chance[:, None] / max(chance.mean(), _RARE) * problem.leverage(index, today, reported[:, own])
            )
        return weights * ~problem.is_over[sample.pieces % len(problem.space.chain), None]

    def yardstick(self, problem: BellmanProblem, policy: Policy, sample: Sample, reported: FloatArray) -> Yardstick:
        count, first = problem.choice_count, 1 + len(problem.settings["choices"])
        units = np.concatenate([each.controls for each in problem.units])
        taken = np.where(self.weights(sample, reported) > 0, reported, np.nan)
        yardstick = Yardstick.of(taken, np.pad(units / 30, (first, reported.shape[1] - first - len(units))))
        yardstick.floors[-count:] = 1
        period, markov = np.divmod(sample.pieces, len(problem.space.chain))
        today, best = problem.today(sample.states, markov, period), reported[:, -count:].argmax(axis=1)
        pairs = zip(problem.operator().choices, problem.control_columns, strict=True)
        rewards = np.choose(
            best, [each.reward_at(today, reported[:, first - count :][:, own], np.inf) for each, own in pairs]
        )
        rewards = rewards[np.isfinite(rewards)]
        return yardstick.with_value(reported[:, 0], spread(rewards) * problem.patience if len(rewards) else 0.0)

    def stored_scales(self, survey: Surveyed, sample: Sample, stored: FloatArray) -> FloatArray:
        problem, yardstick = survey.problem, survey.yardstick
        held, first = problem.from_stored(stored), 1 + len(problem.settings["choices"])
        columns = [0] * problem.choice_count + list(range(first, first + stored.shape[1] - problem.choice_count))
        scales = Yardstick(yardstick.centres[columns], yardstick.floors[columns]).scales(held)
        with np.errstate(all="ignore"):
            return np.nan_to_num(scales / problem.scales.slopes(held), nan=1.0, posinf=1.0)

    @property
    def sample_size(self) -> int:
        if not (self._has_curves or self.problem.solves_queries or (self.problem.horizon and self._has_long_chain)):
            return super().sample_size
        return _SOLVED_QUERIES[(self.problem.horizon or np.inf) > _SHORT]

    @property
    def searches(self) -> float:
        """Under a horizon, every search looks for other maxima too, if there is a sign of any."""
        problem = self.problem
        return 1.0 if not problem.has_controls else 2.0 if not problem.horizon else 7.0 if problem.has_kinks else 3.0

    def shortcut(self, problem: BellmanProblem) -> float:
        """Without a horizon, W is found anew for each Howard step."""
        if not (operator := problem.operator()).stands_in:
            return 1.0
        share, choices = POINTS_SHARE if problem.horizon else _HOWARD_STEPS, [c for c in operator.choices if c.controls]
        each = (share / _steps(problem, c) / self.searches + _ONE_READ / c.nodes for c in choices)
        return min(max(each) / operator.following, 1.0)

    def _nodes_for_floors(self) -> Product | None:
        """A fine rule for a shock that meets a floor: see floors.py. It smooths the kink for the other shocks."""
        problem, normal = self.problem, self.problem.space.shocks.std > 0
        if not (kinked := problem.floor_shocks[:-1][normal]).any() or normal.sum() > 2:
            return None
        moves = [problem.tapes[f"transition{index}"] for index in range(problem.choice_count)]
        moved = np.any([states_moved(tape) for tape in moves], axis=0)[normal].sum(axis=1)
        passing = np.arange(len(kinked)) == np.where(kinked, moved, np.inf).argmin()
        return Product(tuple(np.where(passing, _FLOOR_NODES, _OTHER_NODES)))

    @property
    def iteration_work(self) -> float:
        """Under a horizon, an iteration refines its period's grid in several rounds."""
        return 4e-3 * self.problem.choice_count * (4 if self.problem.horizon else 1)

    def point_work(self, problem: BellmanProblem, grid: Any) -> float:
        following = problem.operator().following
        if has_every_state(grid, problem.space.domain) and not problem.has_controls:
            return _LOOKUP * following * sum(choice.nodes for choice in problem.operator().choices)
        total, alone = 0.0, Grid(np.zeros(grid.dimensions), 1, level=1)
        # A query meets a point in few of an adaptive grid's subspaces, though queries crowd where it is fine.
        met = (grid.support_volumes().sum() / grid.subspace_count) ** 0.5 if grid.kind == "local" else 1.0
        for index, choice in enumerate(problem.operator().choices):
            # Along the states that no shock moves, an interpolant is summed once for all nodes. The links of
            # policy iteration save nothing so.
            whole, least = node_work(grid, 1, choice.transition), node_work(alone, 1, choice.transition)
            whole = least + (whole - least) * met
            calm = 1 - choice.transition.depends("value", "shock").mean()
            share = grid.subspace_count**-calm if grid.kind == "local" and problem.horizon else 1.0
            expectation = following * (whole + (choice.nodes - 1) * (least + (whole - least) * share))
            today = _DERIVATIVES * node_work(alone, 0, problem.tapes[f"payoff{index}"]) + 1e-7 * choice.controls
            total += (expectation + today * bool(choice.controls)) * _steps(problem, choice)
        return float(total)


def _steps(problem: BellmanProblem, choice: Choice) -> int:
    """How many whole expectations a search takes. After a sweep, it starts closer than after another period."""
    steps = min(_SEARCH_STEPS * (1 + choice.controls), _MOST_STEPS[bool(problem.horizon)])
    return 1 if not choice.controls else 2 if choice.has_light_nodes else steps


judge = partial(judged, BellmanMesher)
