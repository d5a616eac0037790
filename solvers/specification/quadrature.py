"""Rules for the expectation over independent standard normal shocks."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError

MAX_NODES = 100_000

Rule = tuple[FloatArray, FloatArray]  # nodes (n, shocks) and weights (n,)


class Quadrature(ABC):
    @abstractmethod
    def rule(self, shocks: int) -> Rule:
        """The nodes (n, shocks) and the weights (n,) for this many standard normal shocks."""


@dataclass(frozen=True)
class GaussHermite(Quadrature):
    """The tensor product of `nodes` Gauss-Hermite nodes for each shock: exact to degree 2 nodes - 1 in each."""

    nodes: int = 5

    def rule(self, shocks: int) -> Rule:
        _check_count(self.nodes**shocks)
        return tensor_product([_gauss_hermite(self.nodes)] * shocks)


@dataclass(frozen=True)
class Monomial(Quadrature):
    """Stroud's rules: degree 3 has the 2k nodes ±√k on the axes, and degree 5 has 2k² + 1 nodes."""

    degree: int = 3

    def rule(self, shocks: int) -> Rule:
        axes = np.vstack([np.eye(shocks), -np.eye(shocks)])
        if self.degree == 3:
            return math.sqrt(shocks) * axes, np.full(2 * shocks, 1 / (2 * shocks))
        if self.degree != 5:
            raise ModelError(f"Monomial has degree {self.degree}; choose 3 or 5")
        _check_count(2 * shocks**2 + 1)
        pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(2 * shocks), 2) if j != i + shocks]
        radius = shocks + 2
        nodes = [np.zeros(shocks), *(math.sqrt(radius) * axes), *(math.sqrt(radius / 2) * pair for pair in pairs)]
        weights = np.repeat([2 * radius, (4 - shocks) / 2, 1], [1, len(axes), len(pairs)]) / radius**2
        return np.array(nodes), weights


@dataclass(frozen=True)
class SparseGaussHermite(Quadrature):
    """Smolyak's combination of Gauss-Hermite rules (Heiss and Winschel 2008): exact to total degree 2 level - 1."""

    level: int = 3

    def rule(self, shocks: int) -> Rule:
        _check_count(math.comb(2 * shocks + self.level - 1, self.level - 1) if self.level > 0 else 0)
        merged: dict[tuple[float, ...], float] = defaultdict(float)
        for extra in range(max(self.level - shocks, 0), self.level):
            sign = (-1) ** (self.level - 1 - extra) * math.comb(shocks - 1, self.level - 1 - extra)
            for raised in itertools.combinations_with_replacement(range(shocks), extra):
                nodes, weights = tensor_product([_gauss_hermite(1 + raised.count(i)) for i in range(shocks)])
                for node, weight in zip(nodes.tolist(), weights, strict=True):
                    merged[tuple(node)] += sign * weight
        return np.array(list(merged)), np.array(list(merged.values()))


@dataclass(frozen=True)
class QuasiMonteCarlo(Quadrature):
    """The first `nodes` Sobol points, a power of 2, moved to the middles of their cells. It suits kinked integrands."""

    nodes: int = 256

    def rule(self, shocks: int) -> Rule:
        from scipy.special import ndtri
        from scipy.stats import qmc

        _check_count(self.nodes)
        if self.nodes & (self.nodes - 1):
            raise ModelError(f"QuasiMonteCarlo has {self.nodes} nodes; choose a power of 2")
        uniform = qmc.Sobol(shocks, scramble=False).random(self.nodes) + 0.5 / self.nodes
        return ndtri(uniform), np.full(self.nodes, 1 / self.nodes)


def default_quadrature(shocks: int) -> Quadrature:
    return GaussHermite(5) if shocks <= 2 else GaussHermite(3) if shocks == 3 else Monomial()


def tensor_product(rules: Sequence[Rule]) -> Rule:
    _check_count(math.prod(len(weights) for _, weights in rules))
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for more_nodes, more_weights in rules:
        nodes = np.hstack([np.repeat(nodes, len(more_weights), axis=0), np.tile(more_nodes, (len(weights), 1))])
        weights = np.outer(weights, more_weights).ravel()
    return nodes, weights


def _gauss_hermite(count: int) -> Rule:
    if count > 200:
        raise ModelError(f"{count} Gauss-Hermite nodes for one shock are too many; the limit is 200")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], weights / weights.sum()


def _check_count(nodes: int) -> None:
    if not 1 <= nodes <= MAX_NODES:
        raise ModelError(
            f"the quadrature would have {nodes:,} nodes, and the limits are 1 and {MAX_NODES:,}; "
            "for many shocks, return Monomial() or SparseGaussHermite() from quadrature()"
        )
