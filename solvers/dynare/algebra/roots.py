"""Solve the equations of a steady state, from the file's own starting values."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import optimize

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.algebra.blocks import blocks
from sparsegrid.solvers.dynare.algebra.slopes import Functions, positive_parts, terms
from sparsegrid.solvers.dynare.expressions import ZERO, Dated, Node, Values, apply, number, substitute, variable

_SOLVED = 1e-10  # the largest residual, relative to the size of its equation
_SMALL = 1e-2  # a variable near 0 is measured against this
_RANDOM_STARTS = 6


def find_root(residuals: Sequence[Node], start: Mapping[str, float]) -> dict[str, float] | None:
    """Block by block, as Dynare does, so that both tend to find the same one of several roots. Then all at once."""
    found = dict(start)
    ordered = blocks([residual.names for residual in residuals], list(start))
    for rows, names in ordered:
        given = [
            substitute(residuals[row], lambda dated: None if dated.name in names else number(found[dated.name]))  # noqa: B023
            for row in rows
        ]
        if (root := _System(given, names).search(np.array([found[name] for name in names]))) is None:
            break
        found.update(zip(names, root.tolist(), strict=True))
    else:
        return found
    root = _System(residuals, list(start)).search(np.array(list(start.values()))) if len(ordered) > 1 else None
    return None if root is None else dict(zip(start, root.tolist(), strict=True))


def polish(residuals: Sequence[Node], start: Mapping[str, float]) -> dict[str, float] | None:
    """The root beside a point that nearly is one, if Newton's method leads there."""
    at = np.array(list(start.values()))
    with np.errstate(all="ignore"):
        root = (system := _System(residuals, list(start))).newton(at, 8)
    if root is None or not system.is_regular(root) or not (np.abs(root - at) <= 1e-2 * (np.abs(at) + 0.1)).all():
        return None
    return dict(zip(start, system.tidied(root).tolist(), strict=True))


class _System:
    def __init__(self, residuals: Sequence[Node], names: Sequence[str]) -> None:
        self._nodes, self._names = residuals, names
        arguments = [Dated(name) for name in names]
        self._residuals = Functions(residuals, arguments)
        sizes = [sum((apply("fabs", term) for term in terms(residual)), ZERO) for residual in residuals]
        self._sizes = Functions(sizes, arguments)
        self._starts = _RANDOM_STARTS if len(names) <= 60 else 0

    def search(self, start: FloatArray) -> FloatArray | None:
        irregular = None
        with np.errstate(all="ignore"):
            for at in self._guesses(start):
                if not np.isfinite(self._residuals(at)).all():
                    continue
                if (root := self.newton(at, 50)) is not None or (root := self._trust_region(at)) is not None:
                    if self.is_regular(root):
                        return self.tidied(root)
                    irregular = root if irregular is None else irregular
            root = self._in_logs(start)
        return irregular if root is None else root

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
        """Steps are the shortest that solve the linear system, since a unit root leaves it singular."""
        for _ in range(steps):
            values, scales = self._residuals(at), np.abs(at) + _SMALL
            slopes = np.nan_to_num(self._residuals.slopes(at), nan=0.0, posinf=0.0, neginf=0.0) * scales
            sizes = np.abs(slopes).sum(axis=1) + self._sizes(at) + 1e-300
            if not np.isfinite(errors := values / sizes).all():
                return None
            if (worst := np.abs(errors).max()) < 1e-14:
                return at
            inverse = np.linalg.pinv(slopes / sizes[:, None], rcond=1e-12) / sizes
            step = -inverse @ values
            for fraction in 0.5 ** np.arange(1 if worst < _SOLVED else 20):
                trial = at + fraction * step * scales
                if np.linalg.norm(inverse @ self._residuals(trial)) < (1 - fraction / 4) * np.linalg.norm(step):
                    break
            else:
                return at if worst < _SOLVED else None
            if worst < _SOLVED:
                return trial if np.abs(step).max() < 1e-6 else at
            at = trial
        return None

    def _trust_region(self, at: FloatArray) -> FloatArray | None:
        try:
            found = optimize.least_squares(
                self._residuals, at, self._residuals.slopes, xtol=1e-14, ftol=1e-12, gtol=1e-15, max_nfev=200
            )
        except ValueError:  # a slope is not finite
            return None
        return self.newton(found.x, 20)
