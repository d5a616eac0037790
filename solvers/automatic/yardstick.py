"""What an error is small or large against, so that it depends on no unit and on no constant in the reward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

_NEAR_ZERO = 0.1  # of its median: a positive variable that dwindles, as a price far out of the money does, stops here
_SWING = 10.0  # a variable in deviations is not held against terms that are over this many times its usual size
_NOISE = 0.03  # nor, if it is always 0, against less than this share of those terms
_FLAT = 1e-6  # of V: a smaller spread is rounding


class Yardstick(NamedTuple):
    """An error in a variable v is divided by max(|v - centre|, floor)."""

    centres: FloatArray
    floors: FloatArray

    @classmethod
    def of(cls, values: FloatArray, terms: FloatArray) -> Yardstick:
        """From a sample (q, variables). A variable that reaches 0 is held against the `terms` that it is added to."""
        sizes = np.sort(np.where(np.isfinite(values), np.abs(values), np.nan), axis=0)
        median = sizes[np.isfinite(sizes).sum(axis=0) // 2 % len(sizes), np.arange(sizes.shape[1])]
        with np.errstate(over="ignore"):
            usual = np.sqrt(np.mean(np.nan_to_num(sizes) ** 2, axis=0))
        one_sign = ~((values <= 0).any(axis=0) & (values >= 0).any(axis=0)) & (sizes[0] > _FLAT**2 * terms)
        at_bound = (sizes <= _FLAT**2 * terms).mean(axis=0) > _NOISE  # as a multiplier is, wherever it is slack
        around_zero = np.maximum(2 * usual, np.where(at_bound, terms, np.clip(_SWING * usual, _NOISE * terms, terms)))
        floors = np.where(one_sign, _NEAR_ZERO * median, around_zero)
        return cls(np.zeros(len(floors)), np.where(floors > 0, floors, 1.0))

    def with_value(self, values: FloatArray, lasting: float = 0.0) -> Yardstick:
        """For a first variable that is V, with these values. Its level is arbitrary, so it is measured from its median.

        Its floor is its spread, or what the spread of the rewards would be worth if it were `lasting`.
        """
        centres, floors, finite = self.centres.copy(), self.floors.copy(), values[np.isfinite(values)]
        if len(finite):
            centres[0], floors[0] = np.median(finite), max(spread(finite), lasting, _FLAT * np.abs(finite).min()) or 1.0
        return Yardstick(centres, floors)

    def scales(self, values: FloatArray) -> FloatArray:
        return np.fmax(np.abs(values - self.centres), self.floors)

    def errors(self, values: FloatArray, better: FloatArray) -> FloatArray:
        """At most 1, so that a jump or a pole counts by the share of the states that it spoils. So does NaN."""
        with np.errstate(all="ignore"):
            return np.fmin(np.abs(better - values) / self.scales(better), 1.0)


def spread(values: FloatArray) -> float:
    """How far values are from their median, leaving out the quarter in which they are steepest."""
    gaps = np.abs(values - np.median(values))
    return float(np.quantile(gaps, 0.75) or gaps.mean())
