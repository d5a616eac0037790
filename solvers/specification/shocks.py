"""A model's shocks in checked form: their names, their quadrature, and random draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import Arrays, FloatArray, Metadata
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.declarations import Discrete, Normal
from sparsegrid.solvers.specification.quadrature import Quadrature, Rule, default_quadrature, tensor_product
from sparsegrid.solvers.specification.variables import Variable, Variables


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
        parts = [_checked(name, shock) for name, shock in shocks.items()]
        std = np.concatenate([np.zeros(0), *(std for _, std, _ in parts)])
        normals = int(np.count_nonzero(std))
        if quadrature is not None and not isinstance(quadrature, Quadrature):
            raise ModelError(f"quadrature() returned {quadrature!r}; return GaussHermite(), Monomial() or their kin")
        rule = (quadrature or default_quadrature(normals)).rule(normals) if normals else tensor_product([])
        variables = Variables(tuple(variable for variable, _, _ in parts))
        return cls(variables, std, *rule, *tensor_product([outcomes for _, _, outcomes in parts]))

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

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """Independent draws, of shape (*shape, size)."""
        normal = random.standard_normal((*shape, len(self.std))) * self.std
        if len(self.outcomes) == 1:
            return normal + self.outcomes[0]
        return normal + self.outcomes[random.choice(len(self.outcomes), size=shape, p=self.probabilities)]

    def pack(self) -> tuple[Metadata, Arrays]:
        return {"variables": self.variables.pack()}, {f"shocks.{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> Shocks:
        stored = (np.array(arrays[f"shocks.{name}"], dtype=np.float64) for name in _ARRAYS)
        shocks = cls(Variables.unpack(metadata["variables"]), *stored)
        if shocks.rule[0].shape != (len(shocks.rule[1]), len(shocks.variables)):
            raise ValueError("the model's shocks are damaged")
        return shocks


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
    nodes = np.array(shock.nodes, dtype=np.float64)
    if nodes.ndim not in (1, 2) or not nodes.size or not np.isfinite(nodes).all():
        raise ModelError(f"shock {name!r} needs finite nodes, of shape (n,) or (n, size)")
    weights = np.full(len(nodes), 1 / len(nodes)) if shock.weights is None else np.array(shock.weights, dtype=float)
    if weights.shape != (len(nodes),) or not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-8:
        raise ModelError(
            f"shock {name!r} has {len(nodes)} nodes, and {weights.size} weights that sum to {weights.sum():.10g}; "
            "give one probability for each node, summing to 1"
        )
    variable = Variable.fitting(name, nodes[0])
    return variable, np.zeros(variable.size or 1), (nodes.reshape(len(nodes), -1), weights)
