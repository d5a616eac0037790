"""The scales on which values and controls are interpolated.

Under CRRA utility V falls like a power of wealth, and no polynomial follows it. But log(ceiling - V) is nearly straight
in log wealth. And however far that is extended beyond the domain, V stays below its ceiling.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Scales:
    """A column x is stored as sign * log(sign * (x - origin)), which rises with x; or as it is, if its sign is 0.

    Both methods take arrays (..., columns), which may end early.
    """

    signs: FloatArray
    origins: FloatArray

    def stored(self, plain: FloatArray) -> FloatArray:
        """Not finite at or beyond an origin."""
        columns, signs, origins = self._logs(plain)
        if not len(columns):
            return plain
        stored = plain.copy()
        with np.errstate(all="ignore"):
            stored[..., columns] = signs * np.log(signs * (plain[..., columns] - origins))
        return stored

    def plain(self, stored: Any) -> Any:
        """The inverse. It takes traced arrays too."""
        columns, signs, origins = self._logs(stored)
        if not len(columns):
            return stored
        plain = stored.copy()
        with np.errstate(over="ignore"):
            plain[..., columns] = origins + signs * np.exp(signs * stored[..., columns])
        return plain

    def slopes(self, plain: FloatArray) -> FloatArray:
        """How much each entry changes for one unit of what is stored."""
        count = plain.shape[-1]
        return np.where(self.signs[:count] == 0, 1.0, np.abs(plain - self.origins[:count]))

    def _logs(self, array: Any) -> tuple[Any, FloatArray, FloatArray]:
        columns = np.flatnonzero(self.signs[: array.shape[-1]])
        return columns, self.signs[columns], self.origins[columns]
