"""The region that a grid covers, with its map from states to the grid's coordinates.

The map has two steps, and either may do nothing. A state's *position* is the state itself, or log(state - origin), or
an arcsinh: nearly even within an interval, its *core*, and logarithmic far from it on both sides. The grid's
*coordinates* are the positions, or `matrix @ (positions - centre)`. The grid fills a box in its coordinates.
Along a state that stays on whole numbers, the grid's own box goes further: see integers.py.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.fused.product import product
from sparsegrid.solvers.arrays import Arrays, BoolArray, FloatArray, IntArray

REACH = 4.0  # a rotated domain extends this many standard deviations along each of its axes
ON_FACE = 1e-9  # of the width: a state this close to a face is on it

Scales = tuple[FloatArray, FloatArray | None]  # a domain's origins and cores


class Frame(NamedTuple):
    centre: FloatArray  # (d,)
    matrix: FloatArray  # (d, d)


@dataclass(frozen=True, eq=False)
class Domain:
    lower: FloatArray  # each state's range, in the user's units
    upper: FloatArray
    origins: FloatArray  # NaN for a state that is not in logs
    frame: Frame | None = None
    integers: tuple[int, ...] = ()  # the states that stay on whole numbers
    cores: FloatArray | None = None  # (2, d), NaN for a state that has none

    @classmethod
    def of_scales(cls, scales: Scales) -> Domain:
        """One that only maps between states and positions."""
        origins, cores = scales
        return cls(origins, origins, origins, cores=cores)

    @property
    def scales(self) -> Scales:
        return self.origins, self.cores

    def scale_of(self, k: int) -> float | list[float]:
        """The origin or the core of a state, as the option `log_scale` has it."""
        return self.cores[:, k].tolist() if self.cores is not None and self.tails[k] else self.origins.item(k)

    def around(self, frame: Frame, stretch: float = 1.0) -> Domain:
        """The rotated domain whose grid runs from -REACH to REACH. The states go `stretch` times as far as it."""
        spread = stretch * REACH * np.linalg.norm(np.linalg.inv(frame.matrix), axis=1)
        lower, upper = (self.from_positions(frame.centre + side * spread) for side in (-1, 1))
        return replace(self, lower=lower, upper=upper, frame=frame)

    @cached_property
    def logs(self) -> BoolArray:
        return ~np.isnan(self.origins)

    @cached_property
    def _logged(self) -> IntArray | slice:
        """The same states. Where they follow each other, a slice is several times as quick to index by."""
        own = np.flatnonzero(self.logs)
        return slice(own[0], own[-1] + 1) if len(own) and own[-1] - own[0] < len(own) else own

    @cached_property
    def tails(self) -> BoolArray:
        """The states that have a core."""
        return np.zeros_like(self.logs) if self.cores is None else ~np.isnan(self.cores[0])

    @cached_property
    def is_even(self) -> bool:
        """Whether the positions are the states themselves."""
        return not (self.logs | self.tails).any()

    @cached_property
    def _core(self) -> tuple[FloatArray, FloatArray]:
        """The middle and half the width of each."""
        low, high = np.zeros((2, 0)) if self.cores is None else self.cores[:, self.tails]
        return (low + high) / 2, (high - low) / 2

    @cached_property
    def whole(self) -> BoolArray:
        return np.isin(np.arange(len(self.lower)), self.integers)

    @property
    def counts(self) -> IntArray:
        """How many values each of the `integers` has."""
        return (self.upper - self.lower + 1)[self.whole].astype(np.int64)

    @property
    def is_plain(self) -> bool:
        """Whether the grid's coordinates are the states themselves."""
        return self.frame is None and self.is_even

    @cached_property
    def box(self) -> tuple[FloatArray, FloatArray]:
        """The lower and the upper corner, in the grid's coordinates."""
        if self.frame is not None:
            return np.full(len(self.lower), -REACH), np.full(len(self.lower), REACH)
        return self.positions(self.lower), self.positions(self.upper)

    @cached_property
    def grid_box(self) -> tuple[FloatArray, FloatArray]:
        """The same, but a power of 2 wide along the `integers`."""
        lower, upper = self.box[0], self.box[1].copy()
        upper[self.whole] = lower[self.whole] + 2 ** np.ceil(np.log2(np.maximum(self.counts - 1, 2)))
        return lower, upper

    @property
    def centre(self) -> FloatArray:
        return self.snapped(self.states((self.box[0] + self.box[1]) / 2))

    def clipped(self, states: FloatArray) -> FloatArray:
        return states.clip(self.lower, self.upper)

    def snapped(self, states: FloatArray) -> FloatArray:
        """With the `integers` at the nearest of their values."""
        return np.where(self.whole, self.clipped(states.round()), states) if self.integers else states

    def at_points(self, coordinates: FloatArray) -> FloatArray:
        """The states that a grid's points stand for."""
        return self.snapped(self.states(coordinates))

    def positions(self, states: Any) -> Any:
        """Of states (..., d), which may be traced. NaN at or below the origin of a state in logs."""
        if self.is_even:
            return states
        positions, (middle, half) = states.copy(), self._core
        with np.errstate(all="ignore"):
            if self.logs.any():
                positions[..., self._logged] = np.log(states[..., self._logged] - self.origins[self._logged])
            if self.tails.any():
                positions[..., self.tails] = np.arcsinh((states[..., self.tails] - middle) / half)
        return positions

    def from_positions(self, positions: Any) -> Any:
        if self.is_even:
            return positions
        states, (middle, half) = positions.copy(), self._core
        with np.errstate(over="ignore"):
            if self.logs.any():
                states[..., self._logged] = np.exp(positions[..., self._logged]) + self.origins[self._logged]
            if self.tails.any():
                states[..., self.tails] = middle + half * np.sinh(positions[..., self.tails])
        return states

    def per_position(self, states: FloatArray) -> FloatArray:
        """How far each of these states (..., d) moves for one unit of its position."""
        slopes, (middle, half) = np.where(self.logs, states - self.origins, 1.0), self._core
        slopes[..., self.tails] = np.hypot(states[..., self.tails] - middle, half)
        return slopes

    def coordinates(self, states: FloatArray) -> FloatArray:
        return self.rotated(self.positions(states))

    def rotated(self, positions: FloatArray) -> FloatArray:
        return positions if self.frame is None else product(positions - self.frame.centre, self.frame.matrix.T)

    def states(self, coordinates: FloatArray) -> FloatArray:
        """The inverse of `coordinates`. A point on a face of the box gets that bound exactly."""
        if self.frame is not None:
            return self.from_positions(self.frame.centre + product(coordinates, self.axes.T))
        if self.is_plain:
            return coordinates
        inside = self.from_positions(coordinates)
        return np.where(
            coordinates == self.box[0], self.lower, np.where(coordinates == self.box[1], self.upper, inside)
        )

    @cached_property
    def axes(self) -> FloatArray:
        """The change in the positions for one unit of each coordinate, as columns."""
        return np.eye(len(self.lower)) if self.frame is None else np.linalg.inv(self.frame.matrix).astype(np.float64)

    def is_outside(self, states: FloatArray) -> BoolArray:
        """For each element, whether it is beyond that state's range by more than rounding, or NaN.

        A rotated domain has no edge that matters, since its errors are judged wherever a simulation goes. So it takes
        twice the range to be outside.
        """
        reach = 0.5 + ON_FACE if self.frame is None else 1.0
        lower, upper = self.positions(self.lower), self.positions(self.upper)
        return ~(np.abs(self.positions(states) - (lower + upper) / 2) <= (upper - lower) * reach)

    def distance(self, states: FloatArray) -> FloatArray:
        """From the centre, for each state (..., d): 1 on the faces of the grid's box, once that is stretched."""
        lower, upper = self.box
        stretch = (self.positions(self.upper) - self.positions(self.lower))[0] / np.linalg.norm(
            self.axes[0] * (upper - lower)
        )
        return np.abs((2 * self.coordinates(states) - lower - upper) / (upper - lower)).max(axis=-1) / stretch

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        """States whose coordinates are uniform in a box, and standard normal along rotated axes."""
        shape = (count, len(self.lower))
        if self.frame is not None:
            return self.states(random.standard_normal(shape))
        return self.at_points(random.uniform(self.box[0] - self.whole / 2, self.box[1] + self.whole / 2, shape))

    def is_like(self, other: Domain) -> bool:
        ours, theirs = self.pack(""), other.pack("")
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k], equal_nan=True) for k in ours)

    def pack(self, prefix: str) -> Arrays:
        arrays: Arrays = {"lower": self.lower, "upper": self.upper, "origins": self.origins}
        arrays |= {"integer": self.whole} if self.integers else {}
        arrays |= {} if self.cores is None else {"cores": self.cores}
        return {prefix + name: array for name, array in (arrays | (self.frame._asdict() if self.frame else {})).items()}

    @classmethod
    def unpack(cls, arrays: Arrays, prefix: str, size: int) -> Domain:
        def read(name: str, *shape: int) -> FloatArray:
            return arrays[prefix + name].astype(np.float64).reshape(size, *shape)

        frame = Frame(read("centre"), read("matrix", size)) if f"{prefix}centre" in arrays else None
        integers = np.flatnonzero(read("integer")).tolist() if f"{prefix}integer" in arrays else []
        cores = arrays[f"{prefix}cores"].astype(np.float64).reshape(2, size) if f"{prefix}cores" in arrays else None
        domain = cls(read("lower"), read("upper"), read("origins"), frame, tuple(integers), cores)
        lower, upper = domain.positions(domain.lower), domain.positions(domain.upper)
        if not (np.isfinite([lower, upper, *domain.axes, domain.centre]).all() and (lower < upper).all()):
            raise ValueError("the model's bounds are damaged")
        return domain
