"""From values at a grid's points to an interpolant."""

from numpy.typing import ArrayLike

from sparsegrid.arrays import as_rows, first_nonfinite_row
from sparsegrid.base import BaseGrid, Function
from sparsegrid.interpolant import Interpolant


class FittingGrid(BaseGrid):
    """What the three kinds of grid are made from. An interpolant needs only its `BaseGrid`."""

    def fit(self, values: ArrayLike | Function) -> Interpolant:
        """Interpolate between values at the grid's points.

        Parameters
        ----------
        values : array_like or function
            (n,), or (n, m) for m outputs, with rows that follow `points`. Or a function from (q, d) to (q,) or (q, m):
            it gets the points in chunks, so they are never all in memory.

        Returns
        -------
        Interpolant
            A function that takes those values at the points.

        Examples
        --------
        >>> from sparsegrid import Grid
        >>> float(Grid([0], [2], level=2).fit(lambda x: x[:, 0] ** 2)([1.5]))  # the line from (1, 1) to (2, 4)
        2.5
        """
        table = self.sample(values) if callable(values) else as_rows(values, len(self), "values")
        surpluses = self.hierarchize(table.reshape(len(self), -1)).reshape(table.shape)
        if first_nonfinite_row(surpluses) is not None:  # a value that is not finite spoils its own surplus
            self.check_finite(table, "values")
            self.check_finite(surpluses, "the values are too large: surpluses")
        return Interpolant.adopt(self, surpluses)
