"""Solve the equations of a steady state, from the file's own starting values."""

from collections.abc import Container, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import linalg, optimize

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.algebra.blocks import blocks
from sparsegrid.solvers.dynare.algebra.slopes import Functions, positive_parts, terms
from sparsegrid.solvers.dynare.expressions import ZERO, Dated, Node, Values, apply, number, substitute, variable
from sparsegrid.solvers.equilibrium.roots import Local, newton
from sparsegrid.solvers.messages import abridged

_SMALL = 1e-2  # a variable near 0 is measured against this
_RANDOM_STARTS = 6
_DYNARE_TOLERANCE, _DYNARE_STEPS = 6e-6, 50


class Ambiguous(Exception):
    """There are several roots, and we cannot tell which one Dynare finds."""


def find_root(
    residuals: Sequence[Node], start: Mapping[str, float], as_dynare: bool, walks: Container[str]
) -> dict[str, float] | None:
    """`as_dynare` says that the file asks for Dynare's usual method, whose steps we take too.

    A unit root leaves a line of roots. The one that is taken keeps a variable at its start: the first of two, as in
    Dynare, or else the random `walks`.
    """
    if (found := _by_blocks(residuals, start, as_dynare)) is None:
        return None
    names, first, root = list(start), np.array(list(start.values())), np.array([found[name] for name in start])
    lines = _System(residuals, names).lines_of_roots(root)
    free = np.flatnonzero(np.abs(lines).max(axis=1, initial=0) > 1e-6)
    if np.allclose(root[free], first[free], rtol=1e-4, atol=1e-7):
        return found
    kept = free[:1] if len(free) == 2 else [at for at in free if names[at] in walks]
    if len(kept) == lines.shape[1]:
        held = [*residuals, *(variable(names[at]) - number(first[at]) for at in kept)]
        with np.errstate(all="ignore"):
            if (moved := _System(held, names).newton(root, 50)) is not None:
                return dict(zip(names, np.where(np.abs(moved) < 1e-15, 0, moved).tolist(), strict=True))
    elif lines.shape[1] == 1 and root[free].all() and np.ptp(np.abs(lines[free, 0])) < 1e-6:  # a choice of units
        return found
    raise Ambiguous(f"with a unit root, {abridged([names[at] for at in free])} have many steady states")


def _by_blocks(residuals: Sequence[Node], start: Mapping[str, float], as_dynare: bool) -> dict[str, float] | None:
    """Block by block, as Dynare does. Then all at once."""
    found = dict(start)
    ordered = blocks([residual.names for residual in residuals], list(start))
    for rows, names in ordered:
        given = [
            substitute(residuals[row], lambda dated: None if dated.name in names else number(found[dated.name]))  # noqa: B023
            for row in rows
        ]
        if (root := _System(given, names).search(np.array([found[name] for name in names]), as_dynare)) is None:
            break
        found.update(zip(names, root.tolist(), strict=True))
    else:
        return found
    root = _System(residuals, list(start)).search(np.array(list(start.values())), False) if len(ordered) > 1 else None
    return None if root is None else dict(zip(start, root.tolist(), strict=True))


def polish(residuals: Sequence[Node], start: Mapping[str, float]) -> dict[str, float] | None:
    """The root beside a point that nearly is one, if Newton's method leads there."""
    at = np.array(list(start.values()))
    with np.errstate(all="ignore"):
        root = (system := _System(residuals, list(start))).newton(at, 8)
    if root is None or not system.is_regular(root) or not (np.abs(root - at) <= 1e-2 * (np.abs(at) + 0.1)).all():
        return None
    return dict(zip(start, system.tidied(root).tolist(), strict=True))


def _dogleg_step(slopes: FloatArray, values: FloatArray, radius: float) -> FloatArray:
    """Down the gradient to the best point on it, then towards Newton's point, as far as the radius allows."""
    full: FloatArray = -linalg.lstsq(slopes, values, check_finite=False)[0]
    downhill = -slopes.T @ values
    if np.linalg.norm(full) <= radius:
        return full
    best = downhill * (np.linalg.norm(downhill) / np.linalg.norm(slopes @ downhill)) ** 2
    if not np.linalg.norm(best) < radius:
        return downhill * radius / np.linalg.norm(downhill)
    a, b, c = (full - best) @ (full - best), best @ (full - best), best @ best - radius**2
    return best + (full - best) * (np.sqrt(b * b - a * c) - b) / a


class _System:
    def __init__(self, residuals: Sequence[Node], names: Sequence[str]) -> None:
        self._nodes, self._names = residuals, names
        arguments = [Dated(name) for name in names]
        self._residuals = Functions(residuals, arguments)
        sizes = [sum((apply("fabs", term) for term in terms(residual)), ZERO) for residual in residuals]
        self._sizes = Functions(sizes, arguments)
        self._starts = _RANDOM_STARTS if len(names) <= 60 else 0

    def search(self, start: FloatArray, as_dynare: bool) -> FloatArray | None:
        """Where Dynare's steps do not settle it, all the searches that succeed must agree."""
        roots, irregular = list[FloatArray](), None
        with np.errstate(all="ignore"):
            for at in self._guesses(start):
                for method in (self._dogleg, partial(self.newton, steps=50), self._trust_region):
                    if not np.isfinite(self._residuals(at)).all() or (roots and method == self._trust_region):
                        break
                    if (root := method(at)) is not None and not self.is_regular(root):
                        irregular = root if irregular is None else irregular
                    elif root is not None:
                        roots.append(self.tidied(root))
                        if at is start and as_dynare:
                            break
                if roots and at is start:
                    break
            if not roots and (root := self._in_logs(start)) is not None:
                return root
        for other in roots[1:]:
            for at in np.flatnonzero(~np.isclose(other, roots[0], rtol=1e-4, atol=1e-7))[:1]:
                if not self.lines_of_roots(other).size:
                    found = f"{self._names[at]} = {roots[0][at]:.6g} and {other[at]:.6g}"
                    raise Ambiguous(f"searches from the starting values find several steady states, with {found}")
        return roots[0] if roots else irregular

    def lines_of_roots(self, root: FloatArray) -> FloatArray:
        """A column for each direction, in shares of the variables, in which the equations stay solved."""
        slopes, found = np.nan_to_num(self._residuals.slopes(root), posinf=0.0, neginf=0.0), []
        for scales in (np.where(root == 0, 1, np.abs(root)), np.abs(root) + 1):  # either alone takes small for zero
            sizes = np.abs(slopes * scales).sum(axis=1) + self._sizes(root) + 1e-300
            found.append(linalg.null_space(np.nan_to_num(slopes * scales / sizes[:, None]), rcond=1e-11))
        return min(found, key=np.size)

    def _dogleg(self, at: FloatArray) -> FloatArray | None:
        """Powell's method, with the first radius and the scaling of MINPACK, which Dynare uses."""
        values, scales, radius = self._residuals(at), np.zeros(len(at)), np.inf
        for turn in range(_DYNARE_STEPS):
            if (size := np.linalg.norm(values)) <= _DYNARE_TOLERANCE:
                return self.newton(at, 50)
            if not np.isfinite(slopes := self._residuals.slopes(at)).all():
                return None
            scales = np.maximum(scales, np.linalg.norm(slopes, axis=0))
            scales[scales == 0] = 1
            radius = radius if turn else max(float(np.linalg.norm(scales * at)), 1)
            step = _dogleg_step(slopes / scales, values, radius)
            length, trial = float(np.linalg.norm(step)), self._residuals(at + step / scales)
            promised = 1 - (np.linalg.norm(values + slopes @ (step / scales)) / size) ** 2
            kept = (1 - (np.linalg.norm(trial) / size) ** 2) / promised  # the share of the promised gain
            radius = radius if turn else min(radius, length)
            if not kept >= 0.1:
                radius /= 2
            elif kept >= 0.5:
                radius = max(2**0.5 * length, 0 if abs(1 - kept) <= 0.1 else radius)
            if kept >= 1e-4:
                at, values = at + step / scales, trial
        return None

    def _in_logs(self, start: FloatArray) -> FloatArray | None:
        """Take every variable and both sides of each equation to be positive: in logs, none is drawn to 0."""
        nodes = [apply("log", node.args[0] / node.args[1]) if node.op == "subtract" else node for node in self._nodes]
        logged = [substitute(node, lambda dated: apply("exp", variable(*dated))) for node in nodes]
        system = _System(logged, self._names)
        for at in self._guesses(start):
            if (root := system.newton(np.log(at), 50)) is not None:
                return np.exp(root)
        return None

    def is_regular(self, root: FloatArray) -> bool:
        """An economy with no capital and no output solves many models too, but cannot be linearized."""
        at = dict(zip(self._names, root.tolist(), strict=True))
        values = Values(lambda dated: at[dated.name])
        return all(abs(values(part)) > 1e-14 for part in positive_parts(self._nodes) if part.op != "exp")

    def tidied(self, root: FloatArray) -> FloatArray:
        """With 0 for rounding errors, if no equation is the worse for it: 1e-30 may also be a true value."""
        zeroed = np.where(np.abs(root) < 1e-15, 0.0, root)
        return zeroed if (np.abs(self._residuals(zeroed)) <= np.abs(self._residuals(root))).all() else root

    def _guesses(self, start: FloatArray) -> Iterator[FloatArray]:
        """A variable that the file leaves out starts at 0, where a power or a ratio is often undefined."""
        yield start
        if not start.all():
            yield from (np.where(start == 0, fill, start) for fill in (0.5, 1.0, 0.1))
        random = np.random.default_rng(0)
        for _ in range(self._starts):
            yield np.where(start == 0, 0.5, start) * np.exp(0.5 * random.standard_normal(len(start)))

    def newton(self, at: FloatArray, steps: int) -> FloatArray | None:
        return newton(self._near, at, steps)

    def _near(self, at: FloatArray) -> Local:
        scales = np.abs(at) + _SMALL
        slopes = np.nan_to_num(self._residuals.slopes(at), nan=0.0, posinf=0.0, neginf=0.0) * scales
        sizes = np.abs(slopes).sum(axis=1) + self._sizes(at) + 1e-300
        return Local(
            self._residuals(at) / sizes,
            slopes / sizes[:, None],
            scales,
            lambda rows: self._residuals.at_rows(rows) / sizes,
        )

    def _trust_region(self, at: FloatArray) -> FloatArray | None:
        try:
            found = optimize.least_squares(
                self._residuals, at, self._residuals.slopes, xtol=1e-14, ftol=1e-12, gtol=1e-15, max_nfev=200
            )
        except ValueError:  # a slope is not finite
            return None
        return self.newton(found.x, 20)
