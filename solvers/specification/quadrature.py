"""Rules for the expectation over independent standard normal shocks."""

import itertools
import math
import numbers
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from sparsegrid.limits import check_memory, counted
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import ModelError, unknown_name

MAX_NODES = 100_000
_MOST_GAUSS = 17  # nodes for one shock; with more, even spacing is as exact for smooth functions, and better at kinks
_RADIUS, _FURTHEST = 6.0, 36  # standard deviations; beyond the second, a weight is too small to hold
_MOST_FOR_DEGREE_5 = 40  # shocks
_EVEN_SPACING_PAYS = (5, 5, 25, 250)  # from so many nodes on, for 0 to 3 shocks

Rule = tuple[FloatArray, FloatArray]  # nodes (n, shocks) and weights (n,)


class Quadrature(ABC):
    """A way to replace an expectation over normal shocks by a weighted sum over a few values, the nodes."""

    def __post_init__(self) -> None:
        if type(self) not in RULES.values():  # a user's own rule may have fields of any kind
            return
        for name, value in vars(self).items():
            if (
                isinstance(value, bool)
                or not isinstance(value, numbers.Real)
                or not (float(value) >= 1 and value % 1 == 0)
            ):
                raise ModelError(f"{type(self).__name__} has {name}={value!r}; give a whole number, at least 1")
            object.__setattr__(self, name, int(float(value)))

    @abstractmethod
    def rule(self, shocks: int) -> Rule:
        """Give the rule's nodes and weights.

        Parameters
        ----------
        shocks : int
            The number of independent standard normal shocks.

        Returns
        -------
        tuple of ndarray
            The nodes (n, shocks), and the weights (n,).
        """

    def describe(self) -> str:
        """The rule as text, such as "GaussHermite(nodes=5)". `read_quadrature` makes the rule from it again."""
        return repr(self)


@dataclass(frozen=True)
class GaussHermite(Quadrature):
    """Every combination of Gauss-Hermite nodes. It suits smooth models with up to three or four shocks.

    Parameters
    ----------
    nodes : int
        The number for each shock. The rule is exact for polynomials of degree `2 * nodes - 1` in each shock.
    """

    nodes: int = 5

    def rule(self, shocks: int) -> Rule:
        return tensor_product([_gauss_hermite(self.nodes)] * shocks)


@dataclass(frozen=True)
class Monomial(Quadrature):
    """Stroud's rules, which need few nodes. They suit smooth models with many shocks.

    Parameters
    ----------
    degree : {3, 5}
        The rule is exact for polynomials of this total degree. With k shocks, it has 2k or 2k² + 1 nodes.
    """

    degree: int = 3

    def rule(self, shocks: int) -> Rule:
        _check_count(2 * shocks**2 + 1 if self.degree == 5 else 2 * shocks, shocks)
        axes = np.vstack([np.eye(shocks), -np.eye(shocks)])
        if self.degree == 3:
            return math.sqrt(shocks) * axes, np.full(2 * shocks, 1 / (2 * shocks))
        if self.degree != 5:
            raise ModelError(f"Monomial has degree {self.degree}; choose 3 or 5")
        pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(2 * shocks), 2) if j != i + shocks]
        radius = shocks + 2
        nodes = [np.zeros(shocks), *(math.sqrt(radius) * axes), *(math.sqrt(radius / 2) * pair for pair in pairs)]
        weights = np.repeat([2 * radius, (4 - shocks) / 2, 1], [1, len(axes), len(pairs)]) / radius**2
        return np.array(nodes), weights


@dataclass(frozen=True)
class SparseGaussHermite(Quadrature):
    """Smolyak's combination of Gauss-Hermite rules (Heiss and Winschel 2008), for smooth models with many shocks.

    Parameters
    ----------
    level : int
        The rule is exact for polynomials of total degree `2 * level - 1`. Some of its weights are negative.
    """

    level: int = 3

    def rule(self, shocks: int) -> Rule:
        _check_count(math.comb(2 * shocks + self.level - 1, self.level - 1), shocks)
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
    """Scrambled Sobol points of equal weight. They suit kinks and jumps in models with more than three shocks.

    The nodes are the same in every run. They have exactly the shocks' means, variances and zero correlations.

    Parameters
    ----------
    nodes : int
        The number in all: a power of 2, and at least twice the number of shocks.
    """

    nodes: int = 256

    def rule(self, shocks: int) -> Rule:
        from scipy.special import ndtri

        _check_count(self.nodes, shocks)
        if self.nodes & (self.nodes - 1):
            raise ModelError(f"QuasiMonteCarlo has {self.nodes} nodes; choose a power of 2")
        weights = np.full(self.nodes, 1 / self.nodes)
        # Each shock takes the middle of each of `nodes` equally likely cells once: the even cells, and their mirrors.
        # Few points can make two shocks move as one. Then the next scrambling is taken.
        for seed in range(20 if self.nodes >= 2 * shocks else 0):
            half = ndtri((2 * _scrambled_sobol(self.nodes // 2, shocks, seed) + 0.5) / self.nodes)
            if np.linalg.cond(half) < 1e4:
                return _standardized(np.vstack([half, -half]), weights)
        enough = 2 ** math.ceil(math.log2(4 * shocks))
        raise ModelError(f"QuasiMonteCarlo has {self.nodes} nodes, too few for {shocks} shocks; give it {enough:,}")


@dataclass(frozen=True)
class EvenlySpaced(Quadrature):
    """Evenly spaced nodes, weighted by the normal density. They suit kinks and jumps, with up to three shocks.

    Gauss-Hermite leaves wide gaps near the mean, and a borrowing limit or a default can fall into one. These nodes
    are dense there and still reach four to six standard deviations. They have exactly the shocks' means, variances
    and zero correlations. With several shocks the mesh is turned, so that no two nodes share a value of one shock.

    Parameters
    ----------
    nodes : int
        The most nodes in all. About 40 suit one shock, 200 two, and 1,000 three.
    """

    nodes: int = 200

    def rule(self, shocks: int) -> Rule:
        _check_count(self.nodes)
        if shocks > 3:
            raise ModelError(f"EvenlySpaced is for up to 3 shocks, and there are {shocks}; use QuasiMonteCarlo")
        if self.nodes < 5**shocks:
            raise ModelError(f"EvenlySpaced has {self.nodes} nodes; for {shocks} shock(s), give at least {5**shocks}")
        reach = math.ceil(self.nodes ** (1 / shocks))
        mesh = np.indices([2 * reach + 1] * shocks).reshape(shocks, -1).T - reach
        squares = (mesh**2).sum(axis=1)
        inside = squares < np.partition(squares, self.nodes)[self.nodes]  # whole rings, so that it is symmetric
        # The tails that are cut off must matter less than the gaps between the nodes, so the radius grows with them.
        radius = min(math.sqrt(2 * (shocks - 1) + 6 * math.log(self.nodes) / shocks), 6.5)
        nodes = mesh[inside] @ _turn(shocks) * radius / math.sqrt(squares[inside].max())
        weights = np.exp(-(nodes**2).sum(axis=1) / 2)
        return _standardized(nodes, weights / weights.sum())


@dataclass(frozen=True)
class Product(Quadrature):
    """Every combination of nodes, with a number for each shock. It suits a model in which one shock meets a kink.

    Parameters
    ----------
    nodes : tuple of int
        For each normal shock, in order. Up to 17 are Gauss-Hermite's. More are evenly spaced.
    reach : tuple of float
        For each shock, how many standard deviations the evenly spaced nodes cover to each side. By default 6. A price
        of risk can call for more.
    """

    nodes: tuple[int, ...] = ()
    reach: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(GaussHermite(count).nodes for count in np.ravel(self.nodes).tolist()))
        reach = np.ravel(self.reach).tolist() or [_RADIUS] * len(self.nodes)
        if len(reach) != len(self.nodes) or not all(type(r) in (int, float) and 1 <= r <= _FURTHEST for r in reach):
            raise ModelError(f"Product has reach={self.reach!r}; give a number from 1 to {_FURTHEST} for each shock")
        if any(n <= _MOST_GAUSS and r != _RADIUS for n, r in zip(self.nodes, reach, strict=True)):
            raise ModelError(f"Product has a reach for up to {_MOST_GAUSS} nodes, which are Gauss-Hermite's; give more")
        object.__setattr__(self, "reach", tuple(round(float(each), 6) for each in reach))

    def rule(self, shocks: int) -> Rule:
        if len(self.nodes) != shocks:
            raise ModelError(f"Product has {len(self.nodes)} numbers of nodes; give one for each of {shocks} shock(s)")
        _check_count(math.prod(self.nodes))
        pairs = zip(self.nodes, self.reach, strict=True)
        return tensor_product([_gauss_hermite(n) if n <= _MOST_GAUSS else _trapezoid(n, reach) for n, reach in pairs])

    def describe(self) -> str:
        pairs = zip(self.nodes, self.reach, strict=True)
        return f"Product({','.join(str(n) + f':{reach}' * (reach != _RADIUS) for n, reach in pairs)})"


RULES = {
    rule.__name__: rule for rule in (GaussHermite, Monomial, SparseGaussHermite, QuasiMonteCarlo, EvenlySpaced, Product)
}


def read_quadrature(given: Quadrature | str) -> Quadrature:
    """The rule itself, or the one that a text describes.

    >>> read_quadrature("GaussHermite(7)")
    GaussHermite(nodes=7)
    """
    if isinstance(given, Quadrature):
        return given
    text = "".join(given.split()) if type(given) is str else ""
    if listed := re.fullmatch(r"Product\(((?:\d+(?::\d+(?:\.\d*)?)?,)+)", text[:-1] + "," * text.endswith(")")):
        each = [part.partition(":") for part in listed[1].split(",")[:-1]]
        return Product(tuple(int(n) for n, _, _ in each), tuple(float(reach or _RADIUS) for _, _, reach in each))
    parts = re.fullmatch(r"(\w+)(?:\((?:(?:(\w+)=)?(\d+))?\))?", text)
    if parts is None:
        raise ModelError(f"{given!r} is no quadrature rule; write one like GaussHermite(7), from {', '.join(RULES)}")
    name, argument, number = parts.groups()
    if name not in RULES:
        raise ModelError(unknown_name("quadrature rule", name, RULES))
    if argument not in (None, known := fields(RULES[name])[0].name):
        raise ModelError(f"{name} has no argument {argument!r}; write {name}({known}={number})")
    return RULES[name]() if number is None else RULES[name](int(number))  # type: ignore[arg-type]


def default_quadrature(shocks: int) -> Quadrature:
    """The rule of a model that names none."""
    return GaussHermite(5) if shocks <= 2 else GaussHermite(3) if shocks == 3 else Monomial()


def quadrature_for_kinks(shocks: int, nodes: int) -> Quadrature:
    """The best rule for kinks and jumps with at most `nodes` nodes, or with the fewest that this many shocks need."""
    if shocks <= 3 and nodes >= _EVEN_SPACING_PAYS[shocks]:
        return EvenlySpaced(nodes)
    return QuasiMonteCarlo(max(2 ** int(math.log2(nodes)), 2 ** math.ceil(math.log2(4 * shocks))))


def finer_quadratures(nodes: FloatArray, kinks: bool) -> list[Quadrature]:
    """Rules that improve on one with these nodes: one for each shock if it is a product, or else one for all.

    Once one shock has many nodes, a kink that it moves is smooth for the others, so they seldom need more.
    """
    count, shocks = nodes.shape
    if not shocks:
        return []
    if (own := _as_product(nodes)) is not None:
        more = [max(3 * n, _MOST_GAUSS + 6) if kinks else 2 * n - 1 + 2 * (n < 3) for n in own.nodes]
        return _variants(own, [(k, more[k], own.reach[k]) for k in range(shocks)])
    if not kinks and count <= 2 * shocks and shocks <= _MOST_FOR_DEGREE_5:
        return [Monomial(5)]
    return [quadrature_for_kinks(shocks, max(4 * count, 256))] if 4 * count <= MAX_NODES else []


def longer_quadratures(nodes: FloatArray) -> list[Quadrature]:
    """For each shock whose nodes are evenly spaced, the same rule with half as many again in the tails."""
    if (own := _as_product(nodes)) is None:
        return []
    added = {k: 2 * (n // 4) for k, n in enumerate(own.nodes) if n > _MOST_GAUSS}
    return _variants(
        own, [(k, own.nodes[k] + n, own.reach[k] * (1 + n / (own.nodes[k] - 1))) for k, n in added.items()]
    )


def _as_product(nodes: FloatArray) -> Product | None:
    counts = [len(np.unique(column)) for column in nodes.T]
    if not 0 < len(counts) <= 3 or math.prod(counts) != len(nodes):
        return None
    reach = np.where(np.array(counts) > _MOST_GAUSS, nodes.max(axis=0).round(3).clip(_RADIUS, _FURTHEST), _RADIUS)
    return Product(tuple(counts), tuple(reach))


def _variants(rule: Product, changes: list[tuple[int, int, float]]) -> list[Quadrature]:
    """Each change is a shock with its new number of nodes and reach. Those beyond the limits are left out."""
    return [
        Product((*rule.nodes[:k], n, *rule.nodes[k + 1 :]), (*rule.reach[:k], reach, *rule.reach[k + 1 :]))
        for k, n, reach in changes
        if math.prod(rule.nodes) // rule.nodes[k] * n <= MAX_NODES and reach <= _FURTHEST
    ]


def tensor_product(rules: Sequence[Rule]) -> Rule:
    """The rule for independent groups of shocks: every combination of the groups' nodes."""
    _check_count(math.prod(len(weights) for _, weights in rules))
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for more_nodes, more_weights in rules:
        nodes = np.hstack([np.repeat(nodes, len(more_weights), axis=0), np.tile(more_nodes, (len(weights), 1))])
        weights = np.outer(weights, more_weights).ravel()
    return nodes, weights


@cache
def _hermegauss(count: int) -> Rule:
    return np.polynomial.hermite_e.hermegauss(count)


def _gauss_hermite(count: int) -> Rule:
    if count > 200:
        raise ModelError(f"{count} Gauss-Hermite nodes for one shock are too many; the limit is 200")
    nodes, weights = map(np.array, _hermegauss(count))
    return nodes[:, None], weights / weights.sum()


def _trapezoid(count: int, reach: float) -> Rule:
    nodes = np.linspace(-reach, reach, count)
    weights = np.exp(-(nodes**2) / 2)
    return _standardized(nodes[:, None], weights / weights.sum())


def _scrambled_sobol(count: int, shocks: int, seed: int) -> IntArray:
    """Owen's (1995) scrambling of `count` Sobol points, as cells (count, shocks). Each column holds each cell once."""
    from scipy.stats import qmc  # slow to import

    if shocks > qmc.Sobol.MAXDIM:
        raise ModelError(f"QuasiMonteCarlo is for up to {qmc.Sobol.MAXDIM:,} shocks, and there are {shocks:,}")
    cells = np.rint(qmc.Sobol(shocks, scramble=False).random(count) * count).astype(int)
    random = np.random.RandomState(seed)  # unlike the newer generators', its numbers stay the same in every NumPy
    scrambled, digits = cells.copy(), count.bit_length() - 1
    for digit in range(digits):  # each binary digit is flipped or not, by a coin that depends on those before it
        coins = (random.random_sample((2**digit, shocks)) < 0.5).astype(int)
        scrambled ^= np.take_along_axis(coins, cells >> (digits - digit), axis=0) << (digits - digit - 1)
    return scrambled


def _turn(shocks: int) -> FloatArray:
    """A rotation after which neither an axis nor a diagonal runs along the mesh."""
    turn = np.eye(shocks)
    for (i, j), angle in zip(itertools.combinations(range(shocks), 2), (0.5536, 0.3927, 0.9), strict=False):
        turn[:, [i, j]] = turn[:, [i, j]] @ [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    return turn


def _standardized(nodes: FloatArray, weights: FloatArray) -> Rule:
    """Move nodes of mean zero as little as will give them exactly the identity as their covariance."""
    variances, axes = np.linalg.eigh(nodes.T @ (weights[:, None] * nodes))
    return nodes @ (axes / np.sqrt(variances)) @ axes.T, weights


def _check_count(nodes: int, shocks: int = 1) -> None:
    if not 1 <= nodes <= MAX_NODES:
        raise ModelError(
            f"the quadrature would have {counted(nodes)} nodes, and the limits are 1 and {MAX_NODES:,}; "
            "for many shocks, return Monomial() or SparseGaussHermite() from quadrature()"
        )
    check_memory(32 * nodes * shocks, f"{nodes:,} nodes for {shocks:,} shocks", "use fewer")  # with working copies
