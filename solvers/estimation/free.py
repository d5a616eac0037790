"""The parameters that a search may move: their bounds, their priors, and where it starts."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.specification.given import matching_name

TAIL = 1e-10  # of a prior, beyond the bounds on each side; as in Dynare
_INSIDE = 1e-6  # the share of a parameter's size by which it keeps away from a limit that it may not reach


class Range(NamedTuple):
    lower: float = -np.inf
    upper: float = np.inf
    prior: Any = None
    start: float | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> Range:
        if hasattr(given, "logpdf"):
            if not hasattr(given, "dist") or np.ndim(given.median()) or np.isnan(given.median()):
                raise ValueError(f"the prior of {name} has no valid parameters; write, say, scipy.stats.beta(8, 2)")
            return cls(given.ppf(TAIL), given.isf(TAIL), given)
        if not isinstance(given, Range):
            ends = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else []
            if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
                raise ValueError(f"{name} is given as {given!r}; give (lower, upper), or a prior from scipy.stats")
            given = cls(*(usual if end is None else float(end) for end, usual in zip(ends, cls()[:2], strict=True)))
        if not given.lower < given.upper:
            raise ValueError(f"{name} has the bounds ({given.lower:g}, {given.upper:g}); the first must be the lower")
        return given


class Free:
    """The model's own parameters come first, and then the measurement errors of the series in `errors`."""

    def __init__(self, model: Any, free: Any, errors: Mapping[str, Any]) -> None:
        free = [free] if isinstance(free, str) else free or {}
        free = dict(free.items()) if hasattr(free, "items") else dict.fromkeys(free, Range())
        known = (
            {each.name: each for each in dataclasses.fields(model) if each.init}
            if dataclasses.is_dataclass(model)
            else {}
        )
        self.names, self.fields, self.errors = (
            [*free, *(f"stderr {name}" for name in errors)],
            list[str](),
            list(errors),
        )
        ranges = []
        for name, given in free.items():
            if (key := matching_name(str(name), known)) is None:
                raise ValueError(unknown_name("parameter", name, known))
            if key in self.fields:
                raise ValueError(f"the parameter {key} is free twice")
            if (
                isinstance(value := getattr(model, key), bool)
                or not isinstance(value, Real)
                or known[key].type in (int, "int")
            ):
                raise ValueError(f"{name} is {value!r}, and cannot be free: only a single real number can")
            if key in model.outer_parameters():
                raise ValueError(f"{name} cannot be free, since the model's outer loop finds it")
            self.fields.append(key)
            ranges.append(_within(name, Range.of(name, given), float(value), known[key].metadata.get("limits", {})))
        for name, given in zip(self.names[len(free) :], errors.values(), strict=True):
            ranges.append(_within(name, Range.of(name, given), np.nan, {"above": 0}))
        if not ranges:
            raise ValueError("no parameter is free; name some with their bounds, as free={'rho': (0.5, 0.95)}")
        lower, upper, self.priors, start = zip(*ranges, strict=True)
        self.lower, self.upper, self.start = np.array([lower, upper, start], dtype=np.float64)
        # How far a parameter might be from its start, before any data; and its size, of which a small step is a share.
        widths, quartiles = (
            self.upper - self.lower,
            [prior and np.ptp(prior.ppf([0.25, 0.75])) for prior in self.priors],
        )
        self.spread = np.fmin(
            np.where(np.isfinite(widths), widths, 10 + 10 * abs(self.start)), np.array(quartiles, float)
        )
        self.scale = np.clip(np.abs(self.start), self.spread / 100, self.spread)

    def __len__(self) -> int:
        return len(self.names)

    def named(self, values: FloatArray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def of_model(self, x: FloatArray) -> dict[str, float]:
        return dict(zip(self.fields, x.tolist(), strict=False))

    def of_errors(self, x: FloatArray) -> dict[str, float]:
        return dict(zip(self.errors, x[len(self.fields) :].tolist(), strict=True))

    def describe(self, x: FloatArray) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in self.named(x).items())

    def clip(self, x: FloatArray) -> FloatArray:
        return np.clip(x, self.lower, self.upper)

    def log_prior(self, x: FloatArray) -> float:
        """A parameter that has bounds alone adds nothing within them."""
        if not np.array_equal(x, self.clip(x)):
            return -np.inf
        return float(sum(prior.logpdf(value) for prior, value in zip(self.priors, x, strict=True) if prior))

    def at_bounds(self, x: FloatArray) -> Any:
        return np.minimum(x - self.lower, self.upper - x) <= 1e-5 * self.scale

    def others(self) -> FloatArray:
        """Further starts, spread evenly over the likely values."""
        from scipy.stats import qmc

        ends = self.clip(self.start - 2 * self.spread), self.clip(self.start + 2 * self.spread)
        return qmc.scale(qmc.Halton(len(self), seed=0).random(4 + 4 * len(self)), *ends)

    def involved(self, directions: FloatArray) -> Any:
        """Which parameters move much along any of these columns."""
        sizes = np.abs(directions / self.scale[:, None])
        return (sizes > 0.05 * sizes.max(axis=0)).any(axis=1)


def _within(name: str, given: Range, value: float, limits: Mapping[str, float]) -> Range:
    """Cut to the limits that the model declares. It starts at the model's value, or else in the middle."""
    lower, upper, prior, start = given
    start = value if start is None else start
    margin = _INSIDE * min(each for each in (abs(start), upper - lower, 1) if each > 0)
    lower = max(lower, limits.get("at_least", lower), limits.get("above", -np.inf) + margin)
    upper = min(upper, limits.get("at_most", upper), limits.get("below", np.inf) - margin)
    if not lower < upper:
        raise ValueError(f"{name} has the bounds ({given.lower:g}, {given.upper:g}), which are outside what it can be")
    if not lower <= start <= upper:
        start = float(np.clip(prior.median(), lower, upper)) if prior else (lower + upper) / 2
    if not np.isfinite(start):
        raise ValueError(f"{name} has no value within ({lower:g}, {upper:g}) to start from; give it two finite bounds")
    return Range(lower, upper, prior, start)
