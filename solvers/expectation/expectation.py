"""Prepare the expectation kernel from two tapes, and hand it tomorrow's policy.

What the quadrature nodes share is found from the tapes: a state whose transition uses no shock is the same at every
node. The interpolant is summed over those dimensions once, and the model's own arithmetic on them is done once.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid.base import BASIS_NUMBERS
from sparsegrid.compiled import require
from sparsegrid.fused.trie import Trie, trie_of
from sparsegrid.gpu.device import Device
from sparsegrid.gpu.offload import T, offloaded
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.expectation.gpu.kernel import GpuExpectation, work_of_a_query
from sparsegrid.solvers.expectation.slots import in_slots, renamed
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.domain import Domain, Scales
from sparsegrid.solvers.specification.integers import has_every_state
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.threads import thread_count

if TYPE_CHECKING:
    from sparsegrid.solvers.expectation._kernel import ExpectationKernel

Requests = dict[str, Request]

_BATCH_FLOATS = 1 << 20
_FEWEST_SKIPPED = 4  # outputs, as in one vector; fewer are not worth a copy of the table
_MANY_NODES = 32  # then what is done once for all nodes is not worth a long compilation
_POLYNOMIAL = BASIS_NUMBERS.index("smolyak")  # and the bases after it


class Expectation:
    """The mean of an integrand over tomorrow. One thread at a time may use an instance.

    `transition` gives tomorrow's state. The `integrand` takes any of its inputs, and also "next_state" and what is
    "stored" there. The `further` routines are compiled along with its own, into `routines`. With
    `centred_slopes`, the caller takes most derivatives at the centre of the rule alone.
    """

    def __init__(
        self,
        space: StateSpace,
        transition: Tape,
        integrand: Tape,
        further: Mapping[str, Request] | None = None,
        rule: Rule | None = None,
        centred_slopes: bool = False,
    ) -> None:
        compiled = require("sparsegrid.solvers.expectation._kernel")
        self._domain, self._matrix, self._mean = space.domain, space.chain.matrix, space.shocks.mean
        is_many = centred_slopes and len(space.shocks.rule[1]) >= _MANY_NODES
        self.space, (self.requests, requests, self._skipped) = (
            space,
            _requests(space.domain.scales, transition, integrand, dict(further or {}), is_many),
        )
        transition, integrand = self.requests["transition"].tape, self.requests["integrand"].tape
        self._varying, self.routines = transition.depends("value", "shock"), compile_routines(requests)
        sizes = (transition.inputs["unknown"], integrand.inputs["stored"], thread_count())
        self.kernel: ExpectationKernel = compiled.ExpectationKernel(
            space, self.routines, transition.depends("value", "unknown"), *sizes
        )
        self._given: Tables | None = None
        self._tables: Tables | None = None  # the same, without the outputs that are skipped
        self._tries: dict[Any, Trie] = {}
        self.set_rule(rule or space.shocks.rule)

    def set_rule(self, rule: Rule) -> None:
        self.rule, self.nodes = rule, len(rule[1])
        self.centre = _centre(rule[0], self._mean)
        self.kernel.set_rule(*rule, self.centre)

    @contextmanager
    def under(self, rule: Rule) -> Iterator[None]:
        """Inside, it has that rule."""
        own = self.rule, self.nodes, self.centre
        try:
            self.set_rule(rule)
            yield
        finally:
            self.rule, self.nodes, self.centre = own
            self.kernel.set_rule(*self.rule, self.centre)

    def set_tables(self, tables: Tables) -> None:
        if tables.outputs - self._skipped != self.kernel.outputs or len(tables.grids) != len(self._matrix):
            raise ValueError("the policy does not fit its model")
        if tables is not self._given:
            self._given, tables = tables, tables.from_output(self._skipped)
            known, grids = self._tries, set(tables.grids)
            self._tries = {grid: known.get(grid) or trie_on(self._domain, grid, self._varying) for grid in grids}
            self.kernel.set_tries([self._tries[grid] for grid in tables.grids], tables.surpluses, known != self._tries)
            self._tables = tables

    def __call__(self, states: FloatArray, markov: IntArray, x: FloatArray, device: Device | None = None) -> FloatArray:
        """The expectations (q, count) at states (q, d) in Markov states (q,), with today's unknowns x (q, n)."""
        if (out := self.offloaded(lambda there: there(states, markov, x), len(states), device=device)) is None:
            return self._on_cpu(states, markov, x)
        if len(lost := np.flatnonzero(np.isnan(out).any(axis=1))):
            out[lost] = self._on_cpu(states[lost], markov[lost], x[lost])
        return out

    def _on_cpu(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        out = np.empty((len(states), self.kernel.expectations))
        markov = np.ascontiguousarray(markov, dtype=np.int32)
        self.kernel.expect_all(np.ascontiguousarray(states), markov, np.ascontiguousarray(x), out)
        return out

    def offloaded(
        self, job: Callable[[GpuExpectation], T], rows: int, times: float = 1, device: Device | None = None
    ) -> T | None:
        """What a job gives on the GPU, if that is to do it. It takes so many rows' expectations, so many `times`."""
        if (tables := self._tables) is None or not rows:
            return None

        def prepared() -> T:
            self._gpu.update(tables, self.rule, self.centre, self.kernel.period)
            return job(self._gpu)

        def each() -> float:
            """A GPU takes every query to every Markov state, so it gains the less the fewer can follow."""
            return times * work_of_a_query(self.routines, tables, self.nodes) * float((self._matrix != 0).mean())

        return offloaded(prepared, rows * self.nodes, each, device)

    @cached_property
    def _gpu(self) -> GpuExpectation:
        return GpuExpectation(self.space, self.routines, self.requests["transition"].tape)

    def order(self, states: FloatArray, markov: IntArray, x: FloatArray) -> IntArray | slice:
        """Of the rows, so that neighbours tend to lie under the same hats tomorrow. A block skips the others."""
        trie = next(iter(self._tries.values()))
        if trie.expansion is None or trie.frame is not None or trie.basis >= _POLYNOMIAL or len(states) < 32:
            return slice(None)
        return np.lexsort((self.kernel.count_upper_halves(states, markov, x), markov))

    def in_batches(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        tomorrow: Callable[[FloatArray, int], FloatArray] | None = None,
        fixed: BoolArray | None = None,
    ) -> FloatArray:
        """The expectations, by interpolating at all the nodes of a batch of rows in one call.

        `tomorrow` takes the place of the interpolants: it gives what is stored at states (q, d) in one Markov state.
        With `fixed` states, which take few distinct values tomorrow, the interpolants are evaluated by sections.
        """
        total = np.zeros((len(states), self.kernel.expectations))
        for following, chances in enumerate(self._matrix.T):
            rows = np.flatnonzero(chances[markov])  # the others add nothing, not even NaN
            part = self.given(following, states[rows], markov[rows], x[rows], tomorrow, fixed)
            with np.errstate(invalid="ignore"):  # the caller looks for NaN
                total[rows] += chances[markov[rows], None] * part
        return total

    def given(
        self,
        following: int,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        tomorrow: Callable[[FloatArray, int], FloatArray] | None = None,
        fixed: BoolArray | None = None,
    ) -> FloatArray:
        """As `in_batches`, if tomorrow's Markov state is known to be `following`."""
        assert self._tables is not None
        kernel, markov, tables = self.kernel, np.ascontiguousarray(markov, dtype=np.int32), self._tables
        states, x = np.ascontiguousarray(states), np.ascontiguousarray(x)
        size = max(_BATCH_FLOATS // (self.nodes * (kernel.states + kernel.outputs)), 1)
        means = np.zeros((len(states), kernel.expectations))
        for rows in (slice(start, start + size) for start in range(0, len(states), size)):
            today = states[rows], markov[rows], x[rows], following
            positions = np.empty((len(means[rows]), self.nodes, kernel.states))
            kernel.list_nodes(*today, positions)
            listed = positions.reshape(-1, kernel.states)
            if tomorrow is None:
                piece = tables.interpolants[following] if fixed is None else tables.by_sections(following, fixed)
                if has_every_state(tables.grids[following], self._domain):
                    piece = tables.by_lookup(following, self._domain)
                stored = _interpolate(piece, self._domain.rotated(listed))
            else:
                stored = tomorrow(self._domain.from_positions(listed), following)[:, self._skipped :].copy()
            kernel.integrate(*today, stored.reshape(len(positions), self.nodes, kernel.outputs), means[rows])
        return means


@by_structure
def _requests(
    scales: Scales, transition: Tape, integrand: Tape, further: Requests, has_many_nodes: bool
) -> tuple[Requests, Requests, int]:
    """The whole tapes; all that is to be compiled here; and how many stored outputs are skipped."""
    transition, integrand = _in_positions(Domain.of_scales(scales), transition, integrand)
    skipped, integrand = _without_unread_outputs(integrand)
    varying = transition.depends("value", "shock")
    transition_prelude, transition_body = transition.split({"shock": True})
    prelude, body = integrand.split({"position": varying, "stored": True, "shock": True})
    slopes = tuple(("value", name) for name in ("position", "stored", "unknown"))
    whole = {
        "transition": Request(transition),
        "integrand": Request(integrand),
        "transition_slopes": Request(transition, (("value", "unknown"),)),
        "integrand_slopes": Request(integrand, slopes),
    }
    requests = {
        **whole,
        "transition_prelude": Request(transition_prelude),
        "transition": Request(renamed(transition_body, {"hoisted": "hoisted_transition"})),
        "integrand_prelude": Request(prelude),
        "integrand": Request(renamed(body, {"hoisted": "hoisted_integrand"})),
        **further,
    }
    if has_many_nodes and varying.any():
        seldom = [name for name in requests if name not in ("transition", "integrand")]
        requests |= {name: replace(requests[name], seldom=True) for name in seldom}
    return whole, in_slots(requests), skipped


def trie_on(domain: Domain, grid: Any, varying: BoolArray) -> Trie:
    """For queries that are positions, and differ only in those marked `varying`."""
    if domain.frame is None:
        return trie_of(grid, varying)
    return trie_of(grid, (domain.frame.matrix[:, varying] != 0).any(axis=1), domain.frame)


def _centre(nodes: FloatArray, mean: FloatArray) -> FloatArray:
    """Each shock's value at most of the nodes, or else its mean. A lognormal shock rests at its median."""
    middle = np.sort(nodes, axis=0)[len(nodes) // 2]
    return np.where(2 * (nodes == middle).sum(axis=0) > len(nodes), middle, mean)


def _without_unread_outputs(integrand: Tape) -> tuple[int, Tape]:
    """How many of the first stored outputs it never reads, and the same integrand of the others."""
    skipped, group = int(np.append(integrand.uses("stored"), True).argmax()), list(integrand.inputs).index("stored")
    if not _FEWEST_SKIPPED <= skipped < integrand.inputs["stored"]:
        return 0, integrand
    steps = [(op, a, b - skipped * ((op, a) == ("input", group))) for op, a, b in integrand.steps]
    inputs = integrand.inputs | {"stored": integrand.inputs["stored"] - skipped}
    return skipped, replace(integrand, inputs=inputs, steps=steps)


def _in_positions(domain: Domain, transition: Tape, integrand: Tape) -> tuple[Tape, Tape]:
    """Compose the domain's scales into both tapes, so that they meet in tomorrow's position."""
    inputs = {name: size for name, size in integrand.inputs.items() if name != "next_state"}
    recorder = Recorder({"unknown": transition.inputs["unknown"], "position": len(domain.lower), **inputs})
    next_state = domain.from_positions(recorder.input("position"))
    values = recorder.replay(integrand, next_state=next_state, **{name: recorder.input(name) for name in inputs})
    integrand = recorder.finish(values)
    if not domain.is_even:
        recorder = Recorder(transition.inputs)
        moved = recorder.replay(transition, **{name: recorder.input(name) for name in transition.inputs})
        transition = recorder.finish({"value": domain.positions(moved["value"])})
    return transition, integrand


def _interpolate(piece: Callable[..., FloatArray], coordinates: FloatArray) -> FloatArray:
    """NaN at the queries that are not finite."""
    if np.isfinite(coordinates).all():
        return piece(coordinates)
    finite = np.isfinite(coordinates).all(axis=-1, keepdims=True)
    return np.where(finite, piece(np.where(finite, coordinates, 0.0)), np.nan)
