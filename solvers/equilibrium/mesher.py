"""The meshes of an equilibrium model, from the likeliest to succeed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsegrid import LejaGrid
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.growth import grown, regridded
from sparsegrid.solvers.automatic.judging import judged
from sparsegrid.solvers.automatic.mesher import FEW_STATES, Afresh, Mesh, Mesher, Start, Surveyed
from sparsegrid.solvers.automatic.work import node_work
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.equilibrium import clouds, logs
from sparsegrid.solvers.equilibrium.large import true_errors
from sparsegrid.solvers.equilibrium.method import TimeIteration
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.stability import doubt
from sparsegrid.solvers.equilibrium.system import MANY_STATES, EquilibriumSystem, is_large
from sparsegrid.solvers.equilibrium.units import largest_terms
from sparsegrid.solvers.iteration.bases import described, full_grid, regular_grid
from sparsegrid.solvers.iteration.posing import in_logs
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.box import named_box
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain, Frame
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.operations import TESTS

_PATHS, _BURN_IN, _PERIODS, _EVERY = 32, 300, 600, 8
_SEED = 2024
_GONE = 0.9  # of the time: a state that is outside its bounds so often has left them for good
_NO_BOX = 30  # states, beyond which a smooth model gains nothing on a box, and judging its edges is dear
_FEW = 3  # states, in which pieces can afford every corner
_SMALL = 160  # points, for the first grid
_SHRINKAGE, _LEAST_REACH = 0.55, 0.15  # of a cloud on which no solution is found
_TAILS = 1.5  # the reach of pieces in few states: a kink makes a long tail, and few points go where few paths do
_KINKS = (*TESTS, "maximum", "minimum", "fabs", "sign", "floor", "ceil")


class _Way(NamedTuple):
    basis: str
    degree: int = 1
    cloud: bool = False
    expectations: bool = False
    logs: tuple[str, ...] = ()
    share: float = 1.0  # of the box that the grid covers at first
    thorough: bool = False  # with Ipopt where Newton's method fails

    def describe(self) -> str:
        pieces = ("straight pieces", "quadratic pieces")[self.degree - 1]
        what = {"leja": "polynomials", "smolyak": "Smolyak polynomials"}.get(self.basis, pieces)
        where = "where the economy goes" if self.cloud else "on the box" if self.share == 1 else "on a smaller box"
        how = ", in logs" * bool(self.logs) + ", with Ipopt" * self.thorough
        return f"{what}{' for the expectations' * self.expectations} {where}{how}"


class EquilibriumMesher(Mesher):
    problem_class, accuracy = EquilibriumProblem, 1e-4
    method, system = TimeIteration, EquilibriumSystem
    doubt, prices_risk = staticmethod(doubt), True
    true_errors = staticmethod(true_errors)
    problem: EquilibriumProblem

    def starts(self, best: Callable[[], Surveyed | None]) -> Iterator[Start]:
        pinned, tried = self.pinned, set()
        rounds = [self._on_box(best), self._on_cloud(best)][:: 1 if self.covers_box(self.problem) else -1]
        for way in (way for ways in (*rounds, self._last_resorts(best)) for way in ways):
            if not way.cloud and len(self.problem.space.states) > _NO_BOX and self._is_sound_and_smooth(best()):
                return
            way = way._replace(
                logs=() if "log_scale" in pinned else way.logs,
                expectations=pinned.get("interpolate", "expectation" * way.expectations) == "expectation",
                cloud=pinned.get("region", "box") != "box" if {"region", "bounds"} & set(pinned) else way.cloud,
            )
            if way not in tried and (mesh := self._mesh(way, best())):
                tried.add(way)
                yield Start(way.describe(), mesh)

    def _on_box(self, best: Callable[[], Surveyed | None]) -> Iterator[_Way]:
        problem, few = self.problem, len(self.problem.space.states) <= _FEW
        if len(problem.space.states) > MANY_STATES and self._has_multipliers() and self._suits_expectations():
            yield _Way("leja", expectations=True)  # some constraint binds in nearly all of such a box
        yield _Way("leja", logs=logs.logs_on_box(problem, best()))
        if not self._is_kinked(best()):
            yield _Way("leja")
        elif self._suits_expectations():
            yield _Way("leja", expectations=True)
        smoother = _Way("boundary" if few else "modified", 2, expectations=True, logs=logs.wide(problem))
        if not few and self._is_kinked(best()) and self._suits_expectations():
            yield smoother
        yield _Way("boundary" if few else "modified", 2)
        yield _Way("boundary" if few else "modified", 2, logs=logs.wide(problem))
        if self._is_kinked(best()) and self._suits_expectations():
            yield smoother
        if few:
            yield _Way("boundary")
            yield _Way("modified")

    def _on_cloud(self, best: Callable[[], Surveyed | None]) -> Iterator[_Way]:
        if not self._settles(self.problem):
            return
        yield _Way("leja", cloud=True, logs=logs.logs_on_cloud(self.problem, best()))
        pieces = [_Way("modified", 2, cloud=True)]
        if kinked := self.problem.is_bounded or self._is_kinked(best()):  # a poor solution may miss its kinks
            if self._suits_expectations():
                yield _Way("leja", cloud=True, expectations=True)
                pieces.append(pieces[0]._replace(expectations=True))
            yield from pieces if len(self.problem.space.states) <= _FEW else ()
        yield _Way("leja", cloud=True, logs=logs.logs_on_cloud(self.problem, best(), bold=True))
        yield _Way("leja", cloud=True)
        yield from pieces if kinked else ()

    def _last_resorts(self, best: Callable[[], Surveyed | None]) -> Iterator[_Way]:
        yield _Way("boundary")
        yield _Way("modified")
        for way in (_Way("modified", share=0.4), _Way("modified", share=0.1), _Way("boundary", thorough=True)):
            if best() is None:
                yield way

    def _mesh(self, way: _Way, known: Surveyed | None) -> Mesh:
        """Empty if the economy's cloud is not known."""
        problem, space = self.problem, self.problem.space
        # A state that has only a lower bound is measured from that bound, so that no point lies below it.
        ends = zip(space.states.names, *space.limits.tolist(), strict=True)
        origins = {name: low for name, low, high in ends if way.cloud and low > 0 and high == np.inf}
        scales = {name: origins.get(name, 0.0) for name in way.logs}
        mesh: Mesh = {"log_scale": scales or None, "keep_bounds": True, "thorough": way.thorough}
        mesh["interpolate"], domain = "expectation" if way.expectations else "policy", space.domain
        if known is not None and "quadrature" in known.solution.record.options:
            mesh["quadrature"] = known.solution.record.options["quadrature"]
        if way.cloud and "region" not in self.pinned:
            scaled = in_logs(
                EquilibriumProblem, problem.specification, self.pinned.get("log_scale", scales) or (), False
            )
            visited = known.visited.states if known and known.visited else None
            frame = clouds.first_cloud(EquilibriumProblem(scaled), visited)
            if frame is None:
                return {}
            reach = _TAILS if way.basis != "leja" and len(space.states) <= _FEW else 1.0
            mesh["region"], domain = clouds.as_option(frame, reach), domain.around(frame)
        elif way.share < 1:
            middle = space.box.positions(problem.typical_state())
            mesh["bounds"] = named_box(space, space.box.states(middle + way.share * (np.array(space.box.box) - middle)))
        return mesh | {"grids": [described(self._first_grid(way, domain))]}

    def _first_grid(self, way: _Way, domain: Domain) -> Any:
        """Polynomials start with degree 2, though in many states without its cross terms."""
        d, most = len(domain.lower), self.max_points
        if way.basis == "boundary" and d <= _FEW and len(grid := full_grid(domain, way.degree)) <= most:
            return grid
        if way.basis != "leja":
            levels = range(5 if d == 1 else 4 if d == 2 else 3 if d < 25 else 2, 0, -1)
            return next(
                g for g in (regular_grid(domain, each, way.basis, way.degree) for each in levels) if len(g) <= most
            )
        weight = "normal" if way.cloud else "extended"
        if (d + 1) * (d + 2) / 2 <= min(_SMALL, most) and not (way.expectations and d > MANY_STATES):
            return LejaGrid(*domain.box, 3, weight)
        linear = LejaGrid(*domain.box, 2 if d < most else 1, weight)
        return linear.deepened(np.arange(d)) if 2 * d < most else linear

    def finer(self, survey: Surveyed, mesh: Mesh, gain: float, most: int) -> Mesh:
        return grown(self, survey, gain, most)

    def on_box(self, survey: Surveyed, box: FloatArray) -> Mesh:
        space, changes = survey.problem.space, dict[str, Any]()
        wider = replace(space.domain, lower=space.domain.states(box[0]), upper=space.domain.states(box[1]))
        if (
            "log_scale" not in self.pinned
            and (scaled := logs.affording(survey, self.problem.space.box, wider)) is not wider
        ):
            wider, scales = scaled, survey.solution.record.options.get("log_scale") or {}
            new = {space.states.names[k]: wider.scale_of(k) for k in np.flatnonzero(wider.logs | wider.tails).tolist()}
            new |= {name: 0.0 for name in logs.logs_on_box(self.problem, survey) if name not in space.states.names}
            changes = {"log_scale": scales | new, "bounds": named_box(space, np.array([wider.lower, wider.upper]))}
        return changes | (regridded(self, survey, wider) if survey.policy[0].grid.kind == "local" else {})

    def moved(self, survey: Surveyed, mesh: Mesh) -> Mesh:
        if "region" in self.pinned or survey.visited is None or not isinstance(region := mesh.get("region"), dict):
            return {}
        old = Frame(np.array(region["centre"]), np.array(region["matrix"]))
        frame = clouds.refitted_cloud(survey.problem, survey.visited.states, old)
        return {} if frame is None else {"region": clouds.as_option(frame, region["reach"])}

    def retreat(self, mesh: Mesh) -> Mesh:
        region = mesh.get("region")
        if "region" in self.pinned or not isinstance(region, dict) or region["reach"] * _SHRINKAGE < _LEAST_REACH:
            return {}
        return {"region": region | {"reach": region["reach"] * _SHRINKAGE}}

    def visits(self, problem: EquilibriumProblem, policy: Policy, box: Domain, team: Team) -> Sample | None:
        """Paths from the steady state. A state that never moves starts all over its range."""
        space, random, length = problem.space, np.random.default_rng(_SEED), _BURN_IN + _PERIODS
        if not self._settles(problem):
            return None
        chains = space.chain.draw(random, _PATHS, length)
        start = np.where(problem.constant_states, box.draw(random, _PATHS), problem.typical_state())

        def follow(rows: slice) -> FloatArray:
            own = (np.random.default_rng([_SEED, path]) for path in range(_PATHS)[rows])  # no rank draws them all
            shocks = np.stack([space.shocks.draw(each, (length,)) for each in own])
            paths, kept = problem.simulate(policy, start[rows], chains[rows], shocks), np.s_[:, _BURN_IN::_EVERY]
            return np.dstack([paths.states[kept], paths.markov_states[kept]]).reshape(len(shocks), -1)

        width = start.shape[1] + 1
        found = team.sweep(_PATHS, len(range(_BURN_IN, length, _EVERY)) * width, follow).reshape(-1, width)
        states, markov = found[:, :-1], found[:, -1].astype(np.int32)
        if problem.linear is None and not space.unbounded.any() and box.is_outside(states).mean(axis=0).max() > _GONE:
            return None  # it has no steady state, and is not meant to stay
        return Sample(states, markov.ravel()).at(random.permutation(len(states)))

    def covers_box(self, problem: EquilibriumProblem) -> bool:
        space = problem.space
        few = len(space.states) <= FEW_STATES or problem.constant_states.any()
        return (
            few and bool(np.isfinite(space.limits if space.declared is None else space.declared).all())
        ) or not self._settles(problem)

    def has_kinks(self, survey: Surveyed) -> bool:
        """Whether the equations branch, or an unknown reaches a bound."""
        problem, tapes = survey.problem, survey.problem.tapes
        moving = dict.fromkeys(("state", "unknown", "expected", "shock", "next_state", "next_unknown"), True)
        for tape in (tapes[name] for name in ("transition", "expected", "equations")):
            if any(op in _KINKS and so for (op, _, _), so in zip(tape.steps, tape.reached(moving), strict=True)):
                return True
        for index, piece in enumerate(survey.policy if problem.is_bounded else ()):
            x, states = problem.from_stored(piece.values), problem.space.domain.states(piece.grid.points)
            bounds, near = problem.declared(states, index), 1e-7 * problem.units(survey.policy).of(x)
            if ((x - bounds["lower"] <= near) | (bounds["upper"] - x <= near)).any():
                return True
        return False

    def reported(
        self, problem: EquilibriumProblem, policy: Policy, sample: Sample, afresh: Afresh = None
    ) -> FloatArray:
        """Today's problem is solved by one step of Newton's method."""
        x = problem.evaluate(policy, *sample)
        if afresh:
            x = x + problem.point_solver(policy).newton_steps(*sample, x, problem.expectations(policy, *sample, x))
        return np.hstack([x, problem.derived(*sample, x)])

    def yardstick(self, problem: EquilibriumProblem, policy: Policy, sample: Sample, reported: FloatArray) -> Yardstick:
        some, floors = slice(None, None, len(reported) // 32), problem.units(policy).floors
        inputs = problem.today(*sample.at(some)) | {"unknown": reported[some, : len(floors)]}
        terms = np.zeros(reported.shape[1] - len(floors))
        if len(terms):
            terms = np.median(largest_terms(problem.tapes["derived"], "value", inputs), axis=0)
        yardstick = Yardstick.of(reported, np.append(floors, terms))
        # A derived variable may be a check that should be 0, so its own size says nothing.
        derived = reported[:, len(floors) :]
        margin = derived.std(axis=0)  # so that the verdict does not hang on whether one draw crosses 0
        around_zero = (derived.min(axis=0) <= margin) & (derived.max(axis=0) >= -margin)
        yardstick.floors[len(floors) :] = np.fmax(yardstick.floors[len(floors) :], terms * around_zero)
        return yardstick

    def stored_scales(self, survey: Surveyed, sample: Sample, stored: FloatArray) -> FloatArray:
        """An unknown is also held against the change in it that would move a derived variable by its own size."""
        problem, count = survey.problem, len(survey.problem.logs)
        if problem.solves_queries:
            return problem.scales(stored, problem.units(survey.policy))
        x = problem.from_stored(stored)
        with np.errstate(all="ignore"):
            scales = survey.yardstick.scales(np.hstack([x, problem.derived(*sample, x)]))
            slopes = np.abs(jacobian(problem.tapes["derived"], "value", "unknown", **problem.today(*sample), unknown=x))
            through = np.fmin.reduce(scales[:, count:, None] / slopes, axis=1, initial=np.inf)
            own = np.clip(through, scales[:, :count] / 100, scales[:, :count])
            return np.nan_to_num(own / np.where(problem.logs, x, 1.0), nan=1.0)

    def resolved(self, problem: EquilibriumProblem) -> slice:
        return EquilibriumSystem(problem, ()).columns

    def point_work(self, problem: EquilibriumProblem, grid: Any) -> float:
        tapes, n = problem.tapes, len(problem.logs)
        node = node_work(grid, problem.stored_count, tapes["transition"], tapes["expected"])
        newton = 3 * node_work(grid, problem.stored_count, tapes["equations"]) + 3 * node + 1e-10 * n**3
        links, shocks = EquilibriumSystem(problem, ()).links_each, problem.space.shocks
        if is_large(problem, grid) and problem.space.domain.frame and len(shocks.normal_weights) == 2 * shocks.normals:
            node -= node_work(grid, problem.stored_count)  # each node lies on an axis, and so reads only a few terms
        return newton + links * (2 * newton if problem.solves_queries else 1.5 * node)

    def _is_kinked(self, survey: Surveyed | None) -> bool:
        return self.problem.is_bounded if survey is None else self.has_kinks(survey)

    def _is_sound_and_smooth(self, survey: Surveyed | None) -> bool:
        return survey is not None and not (survey.trouble or survey.covers_box or self.has_kinks(survey))

    def _has_multipliers(self) -> bool:
        """Whether an unknown is on its bound in the steady state."""
        x, bounds = self.problem.typical_unknowns(), self.problem.declared(self.problem.typical_state()[None], 0)
        return bool((np.isclose(x, bounds["lower"]) | np.isclose(x, bounds["upper"])).any())

    def _suits_expectations(self) -> bool:
        return bool(self.problem.space.shocks.spread.any()) and not self.problem.post_decision.obstacle

    @staticmethod
    def _settles(problem: EquilibriumProblem) -> bool:
        """Whether a simulation says where the economy goes. Without shocks, it would only sit at the steady state."""
        space = problem.space
        return problem.settings["error_sample"] != "box" and (len(space.chain) > 1 or bool(space.shocks.spread.any()))


judge = partial(judged, EquilibriumMesher)
