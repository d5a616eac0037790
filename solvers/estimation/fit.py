"""What a calibration and an estimation both give."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, Metadata
from sparsegrid.solvers.estimation.trials import Trials
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.table import Table, Tabular


class Fit(Tabular):
    """Parameters that a search found.

    Attributes
    ----------
    parameters, standard_errors : dict
        By name. A standard error is NaN at a bound, or if there is none; and infinite if `unidentified` has the name.
    covariance : ndarray
        Of the parameters, in their order.
    unidentified : list
        The parameters that the targets or the data cannot tell apart.
    model, solution
        At these parameters. `solution.accurate` is its verdict.
    converged : bool
        Whether the search settled.
    trials, rejected : int
        How many parameter values were tried, and at how many there was no solution or no finite result.
    """

    def __init__(
        self,
        trials: Trials,
        x: FloatArray,
        solution: Solution,
        covariance: FloatArray,
        lost: BoolArray,
        converged: bool,
    ) -> None:
        self._free, self._x, bounded = (free := trials.free), x, free.at_bounds(x)
        self.parameters, self.covariance = free.named(x), covariance
        errors = np.where(lost, np.inf, np.where(bounded, np.nan, np.sqrt(covariance.diagonal())))
        self.standard_errors, self.unidentified = free.named(errors), _marked(free.names, lost)
        self.model, self.solution = solution.model, solution
        self.converged, self.trials, self.rejected = converged, trials.count, trials.rejected
        trials.warn(solution.record.caveat)
        if not converged:
            cause = f"; {self.rejected:,} trials were rejected, such as: {trials.reason}" if self.rejected else ""
            trials.warn(f"the search did not settle, and ended at {free.describe(x)}{cause}")
        if self.unidentified:
            trials.warn(f"not identified, since other values fit as well: {abridged(self.unidentified)}")
        if names := _marked(free.names, bounded & ~lost):
            trials.warn(f"the search ended at a bound of {abridged(names)}, where there is no standard error")

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Intervals from the standard errors, cut at the bounds.

        Parameters
        ----------
        level : float
            The probability with which one covers the truth, in a large sample.

        Returns
        -------
        dict
            `(lower, upper)` for each parameter.
        """
        from scipy.special import ndtri

        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level is {level!r}; give a probability, such as 0.9")
        reach = ndtri((1 + level) / 2) * np.array(list(self.standard_errors.values()))
        lower, upper = (self._free.named(self._free.clip(self._x + side * reach)) for side in (-1, 1))
        return {name: (lower[name], upper[name]) for name in self.parameters}

    def table(self) -> Table:
        """Each parameter's value and, if there are any, its standard error and its 90% interval."""
        errors, (lower, upper) = list(self.standard_errors.values()), zip(*self.interval().values(), strict=True)
        more = {} if np.isnan(errors).all() else {"standard_error": errors, "lower_90": lower, "upper_90": upper}
        return Table({"parameter": self._free.names, "value": self._x, **more})

    def summary(self) -> Metadata:
        """The result as JSON values."""
        names = ("parameters", "standard_errors", "unidentified", "converged", "trials", "rejected")
        about = {"model": self.solution.problem.model_name, **{name: getattr(self, name) for name in names}}
        return about | {"covariance": self.covariance.tolist(), "accurate": self.solution.accurate}

    def _outcome(self) -> str:
        record = self.solution.record
        search = f"{'settled' if self.converged else 'NOT settled'} after {self.trials:,} trials"
        lost = f"\nnot identified: {abridged(self.unidentified)}" if self.unidentified else ""
        verdict = record.verdict.describe() if record.verdict else "on the grid that was named, and not judged"
        return f"{search}, of which {self.rejected:,} were rejected\nsolution: {verdict}{lost}"


def _marked(names: Sequence[str], marks: BoolArray) -> list[str]:
    return [name for name, mark in zip(names, marks, strict=True) if mark]
