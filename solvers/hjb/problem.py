"""A traced HJB model, and what a solution needs from it: controls, errors and paths at any state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.differences import Neumann
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray, Metadata
from sparsegrid.solvers.hjb.declarations import CONDITIONS, Structure
from sparsegrid.solvers.hjb.deviation import flow
from sparsegrid.solvers.hjb.distribution import jump_rates
from sparsegrid.solvers.hjb.operators import GridOperators
from sparsegrid.solvers.hjb.paths import Motion
from sparsegrid.solvers.hjb.split_tape import SplitTape
from sparsegrid.solvers.hjb.terms import VALUE, Stretch, Term, Terms
from sparsegrid.solvers.hjb.upwind import Upwind
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.runtime.problem import Flow, Paths, Problem, by_markov_state
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape

_KINKS = ("maximum", "minimum", "fabs", "less", "less_equal")


class HJBProblem(Problem):
    may_leave_box = False
    posing_options = ()
    shocks_title = "Brownian motions"
    last_operators: GridOperators | None = None

    @cached_property
    def structure(self) -> Structure:
        return Structure(**self.settings["structure"])

    @cached_property
    def drifting(self) -> list[int]:
        """The states whose drift is not the number 0."""
        return _nonzero(self.tapes["dynamics"], "drift")

    @cached_property
    def covariances(self) -> dict[tuple[int, int], list[tuple[int, int]]]:
        """For states i <= j that share a Brownian motion, the pairs of elements of "volatility" that load on one."""
        loadings = [(a, *self.structure.loadings[a]) for a in _nonzero(self.tapes["dynamics"], "volatility")]
        found: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for a, i, motion in loadings:
            for b, j, other in loadings:
                if i <= j and motion == other:
                    found.setdefault((i, j), []).append((a, b))
        return found

    @cached_property
    def terms(self) -> list[Term]:
        """The differences of V that the equation or the controls need."""
        used, central = self.structure.derivatives, self.structure.central
        slopes = sorted({*self.drifting, *(dims[0] for dims in used if len(dims) == 1)})
        curvatures = sorted({*self.covariances, *(tuple(dims) for dims in used if len(dims) == 2)})
        kinds = {dim: ("central",) if dim in central else ("backward", "forward") for dim in slopes}
        terms = [Term(kind, (dim,)) for dim in slopes for kind in kinds[dim]] + [Term("second", d) for d in curvatures]
        for_chain_rule = [Term("central", (i,)) for i, j in curvatures if i == j and self.space.domain.logs[i]]
        return list(dict.fromkeys(terms + for_chain_rule))

    @cached_property
    def split_tapes(self) -> dict[str, SplitTape]:
        """The tapes that upwinding calls. "steering" is the drift of the steered states alone."""
        dynamics = self.tapes["dynamics"]
        drifts = [dynamics.outputs["drift"][dim] for dim in self.structure.steered]
        steering = Tape(dynamics.inputs, {"drift": drifts}, dynamics.steps, dynamics.constants).select("drift")
        return {
            "controls": SplitTape(self.tapes["controls"], "derivative"),
            "dynamics": SplitTape(dynamics, "control"),
            "steering": SplitTape(steering, "control"),
        }

    @contextmanager
    def borrowing(self, other: HJBProblem, policy: Sequence[Interpolant]) -> Iterator[None]:
        self.last_operators = self.last_operators or other.operators_on(policy[0].grid)
        yield

    def operators_on(self, grid: Grid) -> GridOperators:
        if self.last_operators is None or not self.last_operators.fit(self, grid):
            self.last_operators = GridOperators(self, grid)
        return self.last_operators

    @property
    def may_end(self) -> bool:
        """Whether there is a choice to stop, or a Dirichlet face."""
        return "stopping_value" in self.tapes or any("dirichlet" in kinds for kinds in self.structure.faces)

    @cached_property
    def _solves_queries(self) -> bool:
        """Whether the controls come from V's slopes at the query, since an interpolant of them would be poor.

        It would overshoot at a kink in their formula. And where V is given, they mean nothing and may be huge.
        """
        tape = self.tapes["controls"]
        moved = tape.reached({"derivative": True})
        has_kinks = any(so and op in _KINKS for (op, _, _), so in zip(tape.steps, moved, strict=True))
        return bool(len(self.variables["control"])) and (self.may_end or has_kinks)

    def number(self, name: str, states: FloatArray, markov: IntArray) -> FloatArray:
        """The discount rate, the guess or the stopping value, (q,)."""
        return self.tapes[name].evaluate(state=states, markov=self.space.chain.table[markov])["value"][:, 0]

    def dynamics(self, states: FloatArray, markov: IntArray, controls: FloatArray) -> dict[str, FloatArray]:
        """The "payoff", the "drift", and the "volatility" for each of `structure.loadings`."""
        return self.tapes["dynamics"].evaluate(state=states, markov=self.space.chain.table[markov], control=controls)

    def variances(self, volatility: FloatArray) -> dict[tuple[int, int], Any]:
        """The covariance per unit of time, (q,), for each of `covariances`."""
        pairs = self.covariances.items()
        return {dims: sum(volatility[:, a] * volatility[:, b] for a, b in shared) for dims, shared in pairs}

    def conditions(self, markov_state: int) -> dict[int, Any]:
        """For `Differences`. No drift crosses a state constraint, so to the differences it is a reflecting face."""

        def condition(kind: str, element: int) -> Any:
            (dim, side), make = divmod(element, 2), Neumann if kind == "constraint" else CONDITIONS[kind]
            factor, shift = 1.0, 0.0
            if domain.logs[dim] and kind != "dirichlet":  # by the chain rule
                factor, shift = self._box[side][dim] - domain.origins[dim], float(kind == "asset_pricing")
            if element not in given:
                return make(shift)
            return make(lambda places: factor * self._face_value(element, markov_state, domain.states(places)) + shift)

        domain = self.space.domain
        given = _nonzero(self.tapes["boundaries"], "value")
        return {
            dim: tuple(condition(kind, 2 * dim + side) for side, kind in enumerate(kinds))
            for dim, kinds in enumerate(self.structure.faces)
        }

    def dirichlet_values(self, states: FloatArray, markov: IntArray) -> FloatArray:
        """The given V at the states on a Dirichlet face, and NaN at the others."""
        values = np.full(len(states), np.nan)
        for dim, side in np.argwhere(np.array(self.structure.faces) == "dirichlet"):
            on_face = states[:, dim] >= self.space.upper[dim] if side else states[:, dim] <= self.space.lower[dim]
            if on_face.any():
                values[on_face] = self._face_value(2 * dim + side, markov[on_face], states[on_face])
        return values

    def _face_value(self, element: int, markov: IntArray | int, states: FloatArray) -> FloatArray:
        inputs = {"state": states, "markov": self.space.chain.table[markov]}
        return self.tapes["boundaries"].evaluate(**inputs)["value"][:, element]

    def evaluate(self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray | int) -> FloatArray:
        if self._solves_queries:
            return self.resolve(policy, states, np.broadcast_to(markov, len(states)), {})
        return self.stored(policy, states, markov)

    def resolve(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, options: Metadata
    ) -> FloatArray:
        """V, and the controls that its interpolated differences call for."""
        terms = self._terms_at(policy, states, markov)
        controls = Upwind(self, states, markov).controls(terms)
        return np.column_stack([terms[VALUE], controls])

    def errors(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        """The equation's residual over the sum of its terms' sizes, with the interpolant's own slopes."""
        terms = self._terms_at(policy, states, markov)
        domain = self.space.domain
        places = domain.coordinates(states)
        gradient = by_markov_state(lambda rows, index: policy[index].gradient(rows)[:, 0], places, markov)
        gradient /= np.where(domain.logs, states - domain.origins, 1)
        payoff, generator = Upwind(self, states, markov).generator(outputs[:, 1:])
        value, rates = terms[VALUE], np.array(self.structure.rates)[markov]
        parts: list[Any] = [-self.number("discount_rate", states, markov) * value, payoff]
        for term, weight in generator.items():
            parts.append(weight * (terms[term] if term.kind == "second" else gradient[:, term.dims[0]]))
        parts.append(sum(rates[:, index] * (piece(places)[:, 0] - value) for index, piece in enumerate(policy)))
        errors = -np.sum(parts, axis=0) / np.maximum(np.abs(parts).sum(axis=0), 1e-300)
        if "stopping_value" in self.tapes:
            stopping = self.number("stopping_value", states, markov)
            errors = np.minimum(errors, (value - stopping) / np.maximum(np.abs(value) + np.abs(stopping), 1e-300))
        return errors[:, None]

    def first_region(self) -> StateSpace:
        name = self.space.states.names[self.space.unbounded.argmax()]
        raise ModelError(
            f"{self.model_name}.states(): {name!r} lacks a bound, but in continuous time the box's faces are part of "
            "the model; write (lower, upper)"
        )

    def typical_state(self) -> FloatArray:
        """The centre of the box; but a state that ends at one of its bounds, such as age, starts at the other."""
        ends = np.array(self.structure.faces) == "dirichlet"
        return np.where(ends[:, 0] == ends[:, 1], self.space.centre, np.where(ends[:, 1], *self._box))

    def draw_shocks(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """With one more column, which seeds what happens within the periods."""
        shocks = super().draw_shocks(random, shape)
        return np.concatenate([shocks, np.full((*shape, 1), random.spawn(1)[0].integers(2**53))], axis=-1)

    def simulate(self, policy: Sequence[Interpolant], start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        random = np.random.default_rng(int(shocks[0, 0, -1]))
        return Motion(self, policy).paths(start, markov, shocks[:, :, :-1], random)

    def jumps(
        self, policy: Sequence[Interpolant], axes: Sequence[FloatArray], states: FloatArray, markov: IntArray
    ) -> tuple[FloatArray, Any, BoolArray | None]:
        outputs = self.resolve(policy, states, markov, {})
        found = self.dynamics(states, markov, outputs[:, 1:])
        rates = jump_rates(axes, np.array(self.structure.rates), found["drift"], self.variances(found["volatility"]))
        return outputs, rates, self.ends(states, markov, outputs[:, 0]) if self.may_end else None

    def flows(
        self, policy: Sequence[Interpolant], axes: Sequence[FloatArray], states: FloatArray, markov: IntArray
    ) -> Callable[[Any, FloatArray], Flow]:
        return partial(flow, axes, states, markov, self._terms_at(policy, states, markov))

    @property
    def _box(self) -> tuple[FloatArray, FloatArray]:
        return self.space.lower, self.space.upper

    def ends(self, states: FloatArray, markov: IntArray, values: FloatArray) -> BoolArray:
        """Whether each state is on a Dirichlet face, or one stops there, where V has these values."""
        ends = ~np.isnan(self.dirichlet_values(states, markov))
        if "stopping_value" in self.tapes:
            ends |= values <= self.number("stopping_value", states, markov) + 1e-8 * np.abs(values)
        return ends

    def _terms_at(self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray) -> Terms:
        found = self.stored(self._term_interpolants(tuple(policy)), states, markov)
        return Stretch(self.space.domain, states).derivatives(dict(zip([VALUE, *self.terms], found.T, strict=True)))

    @cached_property
    def _term_interpolants(self) -> Callable[[tuple[Interpolant, ...]], list[Interpolant]]:
        @lru_cache(maxsize=1)
        def fit(policy: tuple[Interpolant, ...]) -> list[Interpolant]:
            operators = self.operators_on(policy[0].grid).of_order(self, first_order=False)
            values = operators(operators.hierarchy.hierarchize(np.column_stack([f.values[:, 0] for f in policy])))
            self._continue_slopes(values, self.space.domain.states(policy[0].grid.points))
            return [policy[0].grid.fit(values[:, :, index].T) for index in range(len(policy))]

        return fit

    def _continue_slopes(self, values: FloatArray, points: FloatArray) -> None:
        """The slope beyond a state constraint is a placeholder. Interpolated, it would spoil the cell beside it."""
        for dim in self.structure.steered:
            sides = [1 + self.terms.index(Term(kind, (dim,))) for kind in ("backward", "forward")]
            for side, face in enumerate((points[:, dim] <= self._box[0][dim], points[:, dim] >= self._box[1][dim])):
                if self.structure.faces[dim][side] == "constraint":
                    values[sides[side], face] = values[sides[1 - side], face]

    def check_shapes(self) -> None:
        structure, count, outputs = self.structure, len(self.space.states), self.tapes["dynamics"].outputs
        dims = [*structure.steered, *structure.increasing, *structure.central, *(d for d, _ in structure.loadings)]
        dims += [dim for derivative in structure.derivatives for dim in derivative]
        sizes = {name: len(tape.outputs["value"]) for name, tape in self.tapes.items() if name != "dynamics"}
        if (
            not all(0 <= dim < count for dim in dims)
            or not all(0 <= motion < len(self.space.shocks.variables) for _, motion in structure.loadings)
            or not all(len(face) == 2 and set(face) <= set(CONDITIONS) for face in structure.faces)
            or (sizes["discount_rate"], sizes.get("stopping_value", 1), sizes["boundaries"]) != (1, 1, 2 * count)
            or sizes["controls"] != len(self.variables["control"])
            or self.tapes["controls"].inputs["derivative"] != len(structure.derivatives)
            or (len(structure.faces), len(outputs["drift"])) != (count, count)
            or len(outputs["volatility"]) != len(structure.loadings)
            or np.shape(structure.rates) != self.space.chain.matrix.shape
        ):
            raise ValueError("the model's equations do not fit its variables")


def _nonzero(tape: Tape, output: str) -> list[int]:
    return [element for element, step in enumerate(tape.outputs[output]) if tape.steps[step] != ("integer", 0, 0)]
