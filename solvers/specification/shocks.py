"""A model's shocks in checked form: their names, their quadrature, and random draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import Arrays, FloatArray, Metadata
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.declarations import Discrete, Normal
from sparsegrid.solvers.specification.given import in_order_of, real_array, row_labels
from sparsegrid.solvers.specification.quadrature import (
    Quadrature,
    Rule,
    default_quadrature,
    read_quadrature,
    tensor_product,
)
from sparsegrid.solvers.specification.variables import Variable, Variables

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Shocks:
    """The shock vector is `std` times standard normals, plus one row of `outcomes`, which also carries the means."""

    variables: Variables
    std: FloatArray  # (size,); zero for discrete shocks
    normal_nodes: FloatArray  # a rule for the standard normals whose std is not zero
    normal_weights: FloatArray
    outcomes: FloatArray  # (n, size)
    probabilities: FloatArray  # (n,)

    @classmethod
    def declared(cls, shocks: Mapping[str, Any], quadrature: Quadrature | None) -> Shocks:
        """From what a model's `shocks` and `quadrature` return."""
        parts = [_checked(name, shock) for name, shock in shocks.items()]
        std = np.concatenate([np.zeros(0), *(std for _, std, _ in parts)])
        normals = int(np.count_nonzero(std))
        if quadrature is not None and not isinstance(quadrature, Quadrature):
            raise ModelError(f"quadrature() returned {quadrature!r}; return GaussHermite(), Monomial() or their kin")
        rule = (quadrature or default_quadrature(normals)).rule(normals) if normals else tensor_product([])
        variables = Variables(tuple(variable for variable, _, _ in parts))
        return cls(variables, std, *rule, *tensor_product([outcomes for _, _, outcomes in parts]))

    @property
    def normals(self) -> int:
        """How many shocks need a rule of quadrature. Discrete shocks, and those of no variance, are summed exactly."""
        return int(np.count_nonzero(self.std))

    def with_quadrature(self, quadrature: Quadrature | str) -> Shocks:
        """The same shocks under another rule, given as itself or as its description."""
        chosen = read_quadrature(quadrature)
        nodes, weights = chosen.rule(self.normals) if self.normals else tensor_product([])
        return replace(self, normal_nodes=nodes, normal_weights=weights)

    @cached_property
    def rule(self) -> Rule:
        """Nodes (n, size) and weights (n,) for the whole shock vector. No weight is zero."""
        spread = np.zeros((len(self.normal_nodes), len(self.std)))
        spread[:, self.std != 0] = self.normal_nodes * self.std[self.std != 0]
        both, weights = tensor_product([(self.outcomes, self.probabilities), (spread, self.normal_weights)])
        nodes = both[:, : len(self.std)] + both[:, len(self.std) :]
        return np.ascontiguousarray(nodes[weights != 0]), weights[weights != 0]

    @property
    def mean(self) -> FloatArray:
        return self.probabilities @ self.outcomes

    @property
    def spread(self) -> FloatArray:
        """Each shock's standard deviation."""
        return np.sqrt(self.std**2 + self.probabilities @ (self.outcomes - self.mean) ** 2)

    @property
    def covariance(self) -> FloatArray:
        moved = self.outcomes - self.mean
        return np.diag(self.std**2) + (moved.T * self.probabilities) @ moved

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """Independent draws, of shape (*shape, size)."""
        normal = random.standard_normal((*shape, len(self.std))) * self.std
        if len(self.outcomes) == 1:
            return normal + self.outcomes[0]
        return normal + self.outcomes[random.choice(len(self.outcomes), size=shape, p=self.probabilities)]

    def largest_impulses(self, name: str) -> tuple[float, float]:
        """How far down and up this shock's mean can move, in standard deviations: a discrete one's, to its ends."""
        k = self.variables.names.index(name)
        if self.std[k] or not self.spread[k]:
            return -np.inf, np.inf
        sizes = (self.outcomes[self.probabilities > 0, k] - self.mean[k]) / self.spread[k] * (1 + _ROUNDING)
        return sizes.min(), sizes.max()

    def impulse(self, name: str, size: float, draws: FloatArray, random: np.random.Generator) -> list[FloatArray]:
        """Draws (paths, shocks) without and with a rise of this shock's mean by `size` standard deviations.

        A discrete shock keeps to its values v. Their probabilities are multiplied by exp(tilt * v), which is also what
        moves a normal's mean. Both sets of draws are taken at the same, evenly spaced quantiles.
        """
        k, pair = self.variables.names.index(name), [draws.copy(), draws.copy()]
        if self.std[k] or not self.spread[k] or not size:
            pair[1][:, k] += size * self.std[k]
            return pair
        from scipy.optimize import brentq
        from scipy.special import softmax

        least, most = self.largest_impulses(name)
        if not least <= size <= most:
            raise ValueError(
                f"size is {size:g}, but the discrete shock {name!r} keeps to its values, which lie from {least:.6g} to "
                f"{most:.6g} standard deviations from its mean; choose a size between these"
            )
        own = [self.variables.names.index(each) for v in self.variables if name in v.names for each in v.names]
        rows = np.lexsort(self.outcomes[:, [*own, k]].T)
        rows = rows[self.probabilities[rows] > 0]
        sizes, logs = (self.outcomes[rows, k] - self.mean[k]) / self.spread[k], np.log(self.probabilities[rows])
        target = np.clip(size, *sizes[[0, -1]] * (1 - _ROUNDING))
        tilt = np.sinh(brentq(lambda t: softmax(logs + np.sinh(t) * sizes) @ sizes - target, -50, 50))
        quantiles = (random.permutation(len(draws)) + 0.5) / len(draws)
        for each, chances in zip(pair, (softmax(logs), softmax(logs + tilt * sizes)), strict=True):
            each[:, own] = self.outcomes[rows[np.searchsorted(chances.cumsum(), quantiles)]][:, own]
        return pair

    def pack(self) -> tuple[Metadata, Arrays]:
        return {"variables": self.variables.pack()}, {f"shocks.{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> Shocks:
        stored = (np.array(arrays[f"shocks.{name}"], dtype=np.float64) for name in _ARRAYS)
        shocks = cls(Variables.unpack(metadata["variables"]), *stored)
        if flaw := shocks._flaw():
            raise ValueError(f"the model's shocks are damaged: {flaw}")
        return shocks

    def _flaw(self) -> str:
        size, nodes, outcomes = len(self.variables), self.normal_weights.size, self.probabilities.size
        shapes = ((size,), (nodes, self.normals), (nodes,), (outcomes, size), (outcomes,))
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            if getattr(self, name).shape != shape or not np.isfinite(getattr(self, name)).all():
                return f"their {name.replace('_', ' ')} must be finite numbers, of shape {shape}"
        if (self.std < 0).any() or (self.probabilities < 0).any():
            return "a standard deviation or a probability is negative"
        for name, weights in (("quadrature weights", self.normal_weights), ("probabilities", self.probabilities)):
            if abs(weights.sum() - 1) > 1e-6:
                return f"their {name} sum to {weights.sum():.10g}, not to 1"
        return ""


_ARRAYS = ("std", "normal_nodes", "normal_weights", "outcomes", "probabilities")


def _checked(name: str, shock: Any) -> tuple[Variable, FloatArray, Rule]:
    if isinstance(shock, Normal):
        variable = Variable.fitting(name, shock.std, shock.mean, size=shock.size)
        alone = Variables((variable,))
        std, mean = (np.array(alone.flatten({name: value}, "shock"), dtype=float) for value in (shock.std, shock.mean))
        if not (np.isfinite([std, mean]).all() and (std >= 0).all()):
            raise ModelError(f"shock {name!r} has std {shock.std} and mean {shock.mean}; give finite numbers, std >= 0")
        return variable, std, (mean[None], np.ones(1))
    if not isinstance(shock, Discrete):
        raise ModelError(f"shock {name!r} is {shock!r}; in shocks(), give Normal(std) or Discrete(nodes, weights)")
    nodes = real_array(shock.nodes, f"the nodes of shock {name!r}")
    if nodes.ndim not in (1, 2) or not nodes.size or not np.isfinite(nodes).all():
        raise ModelError(f"shock {name!r} needs finite nodes, of shape (n,) or (n, size)")
    given = np.full(len(nodes), 1 / len(nodes)) if shock.weights is None else shock.weights
    what = f"the list of weights of shock {name!r}"
    weights = real_array(in_order_of(row_labels(shock.nodes), given, what), what)
    if weights.shape != (len(nodes),) or not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-8:
        raise ModelError(
            f"shock {name!r} has {len(nodes)} nodes, and {weights.size} weights that sum to {weights.sum():.10g}; "
            "give one probability for each node, summing to 1"
        )
    variable = Variable.fitting(name, nodes[0])
    return variable, np.zeros(variable.size or 1), (nodes.reshape(len(nodes), -1), weights)
