"""Curves as a solution's policy, and in its file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Grid, Interpolant, Refinement
from sparsegrid.compiled import require
from sparsegrid.interpolant import Outside
from sparsegrid.solvers.arrays import Arrays, FloatArray, Metadata
from sparsegrid.solvers.knots.form import form_of
from sparsegrid.solvers.knots.mesh import Axis, Lines, Mesh
from sparsegrid.solvers.knots.solving import Solved, is_solved_on
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import depths
from sparsegrid.solvers.specification.specification import Specification

_FIRST_LEVEL, _DEEPEST = 5, 28
_ALL_POINTS, _POINTS = 30_000, (400, 1200)  # of the sparse grids of all pieces; and of one, for each state
_PATHS = 1024
_NEAR_ZERO = 0.1  # of a value's median size
_DAMAGED = "the solution in it is damaged: its curves do not fit its model"


class Piece(Interpolant):
    """The curves of one Markov state and period.

    Whatever reads a grid and surpluses, as the expectation kernel does, gets those of a sparse grid that is fitted to
    the curves, within the relative `tolerance`, when they are first asked for.
    """

    _stopped_at = None

    def __init__(self, solved: Solved, index: int, domain: Domain, tolerance: float) -> None:
        self.solved, self.index, self.domain, self.tolerance = solved, index, domain, tolerance

    def __call__(self, x: ArrayLike, *, outside: Outside = "extrapolate", device: Any = "cpu") -> FloatArray:
        """At finite coordinates (q, d), as a `Problem` asks. Users get a `PolicyInStates`."""
        return self._at(self.domain.states(np.asarray(x, dtype=np.float64)))

    @property
    def point_count(self) -> int:
        curves = self.solved.curves
        return curves.count * curves.choices * curves.lines // len(self.solved.lines.space.chain)

    def for_simulator(self) -> tuple[Interpolant, Any]:
        """An interpolant that costs nothing, and a corrector that reads this piece and the later ones in its place."""
        blank = Interpolant(Grid(*self.domain.grid_box, level=1), np.zeros((1, self.solved.curves.stored)))
        return blank, require("sparsegrid.solvers.knots._curves").Reader(self.solved.curves, self.index)

    def _at(self, states: FloatArray) -> FloatArray:
        return self.solved.curves.evaluate(np.ascontiguousarray(states), np.full(len(states), self.index))[0]

    @property
    def _grid(self) -> Any:  # type: ignore[override]
        return self._fitted.grid

    @property
    def _surpluses(self) -> FloatArray:  # type: ignore[override]
        return self._fitted.surpluses

    @property
    def _reach(self) -> Domain:
        """The domain, and as far past it as one period leads, where there is a solution: expectations look there."""
        domain, lines, random = self.domain, self.solved.lines, np.random.default_rng(0)
        box, count, chain = np.array([domain.lower, domain.upper]), len(domain.lower), lines.space.chain
        corners = np.where(np.indices([2] * count).reshape(count, -1).T, box[1], box[0])
        states, markov = np.empty((_PATHS, 2, count)), random.integers(len(chain), size=(_PATHS, 2))
        states[:, 0], shocks = (
            np.resize(corners, (_PATHS, count)),
            np.zeros((_PATHS, 2, len(lines.space.shocks.std) + 1)),
        )
        shocks[..., :-1] = lines.space.shocks.draw(random, (_PATHS, 2))
        self.solved.curves.follow(chain.matrix, random.random((_PATHS, 2)), shocks, markov, states)
        for side, end in enumerate((np.nanmin(states, axis=(0, 1)), np.nanmax(states, axis=(0, 1)))):
            wider = np.where(np.outer(np.arange(2) == side, ~domain.whole), end, box)
            if np.isfinite(domain.positions(wider)).all() and is_solved_on(self.solved, wider):
                box = wider
        return replace(domain, lower=box[0], upper=box[1])

    @cached_property
    def _fitted(self) -> Interpolant:
        domain, lines = self._reach, self.solved.lines
        deepest = np.where(domain.whole, depths(domain), _DEEPEST)
        most = len(deepest) * int(np.clip(_ALL_POINTS / lines.periods / len(lines.space.chain), *_POINTS))

        def sizes(fit: Interpolant) -> FloatArray:
            values = np.abs(fit.values)
            return (np.abs(fit.surpluses) / (values + _NEAR_ZERO * np.median(values, axis=0) + 1e-300)).max(axis=1)

        first = np.minimum(deepest, _FIRST_LEVEL)
        refinement = Refinement(
            *domain.grid_box, first, self.tolerance, deepest, degree=3, criterion=sizes, max_points=most
        )
        while not refinement.done:
            refinement._advance(np.nan_to_num(self._at(domain.at_points(refinement.needed))))
        return refinement.interpolant

    def __reduce__(self) -> tuple[Any, ...]:
        return self._fitted.__reduce__()


def pieces_of(solved: Solved, domain: Domain, tolerance: float) -> list[Interpolant]:
    kept, count = solved._replace(sweeps=None), solved.lines.periods * len(solved.lines.space.chain)
    return [Piece(kept, index, domain, tolerance) for index in range(count)]


def curves_of(policy: Sequence[Interpolant]) -> Solved | None:
    return policy[0].solved if isinstance(policy[0], Piece) else None


def pack_curves(piece: Piece) -> tuple[Metadata, Arrays]:
    mesh = piece.solved.mesh
    metadata = {"axes": [list(axis) for axis in mesh.axes], "nodes": list(mesh.nodes), "tolerance": piece.tolerance}
    return metadata, {"curves.shares": mesh.shares, "curves.knots": piece.solved.curves.knots}


def unpack_curves(specification: Specification, metadata: Metadata, arrays: Arrays) -> list[Interpolant]:
    """Everything is checked, so a damaged file never reaches a kernel."""
    space, form, tolerance = specification.space, form_of(specification), float(metadata["tolerance"])
    shares, knots = (np.array(arrays[f"curves.{name}"], dtype=np.float64) for name in ("shares", "knots"))
    mesh = Mesh(shares, tuple(Axis(*map(int, axis)) for axis in metadata["axes"]), tuple(map(int, metadata["nodes"])))
    is_sound = form is not None and knots.ndim == 5 and shares.shape == knots.shape[3:4] and tolerance > 0
    is_sound &= (len(mesh.axes) + 1, len(mesh.nodes)) == (len(space.states), len(space.shocks.variables))
    if not (is_sound and form and len(shares) > 2 and (np.diff(shares) > 0).all() and min(mesh.nodes, default=1) > 0):
        raise ValueError(_DAMAGED)
    wholes = np.delete(space.box.whole, form.layout.own)
    if any(min(axis) < 0 or axis.cells < (1 if whole else 3) for axis, whole in zip(mesh.axes, wholes, strict=True)):
        raise ValueError(_DAMAGED)
    count = len(space.chain) * np.prod([sum(axis) + 1.0 for axis in mesh.axes])
    if knots.shape[:3] != (specification.settings.get("horizon") or 1, len(form.layout.orders), count):
        raise ValueError(_DAMAGED)
    lines = Lines(specification, form, mesh.axes)
    if (
        lines.limits is None
        or (curves := lines.curves(len(shares))).knots.shape != knots.shape
        or not curves.adopt(knots)
    ):
        raise ValueError(_DAMAGED)
    return pieces_of(Solved(lines, mesh, curves), space.domain, tolerance)
