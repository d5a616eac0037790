"""A model with a little of everything, random policies for it, and its expectations in plain NumPy."""

from dataclasses import dataclass, replace

import numpy as np

import sparsegrid as sg
from sparsegrid.solvers import EquilibriumModel, MarkovChain, Monomial, Normal, State, Unknown
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.specification.domain import Domain, Frame

CALM, SHOCKED = 7, 3  # states: with ten, even hats are taken in blocks
MATRIX, LEVELS = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0, 1]]), np.array([0.9, 1.0, 1.2])
GRIDS = {
    "hats": lambda box: sg.Grid(*box, level=3),
    "cubics": lambda box: sg.Grid(*box, level=4, basis="modified", degree=3),
    "interior": lambda box: sg.Grid(*box, level=2, basis="interior"),
    "smolyak": lambda box: sg.SmolyakGrid(*box, level=3),
    "leja": lambda box: sg.LejaGrid(*box, level=4, weight="normal"),
}


@dataclass(frozen=True)
class Drifting(EquilibriumModel):
    def states(self):
        return {"k": State(-1, 1, size=CALM), "z": State(-1, 1, size=SHOCKED)}

    def shocks(self):
        return {"own": Normal(0.1, size=SHOCKED), "common": Normal(0.05)}

    def markov(self):
        return MarkovChain(MATRIX, a=LEVELS)

    def quadrature(self):
        return Monomial()

    def unknowns(self, s):
        return {"x": Unknown(0, lower=-0.3, size=CALM)}

    def transition(self, s, x, e):
        return {"k": 0.5 * s.k + 0.5 * x.x, "z": 0.8 * s.z + e.own + e.common}

    def expected(self, s, x, s0, x0, e):
        return {"y": s.a * np.exp(0.3 * x.x) * (1 + 0.1 * s.z[0] * s.k + e.common) + 0.1 * s0.z[1] * x0.x}

    def equations(self, s, x, E):
        return {"x": 2 * x.x + E.y - 1 + s.k}


def by_hand(domain, policy, rule, states, markov, x):
    total = np.zeros_like(x)
    for following, piece in enumerate(policy):
        for shock, weight in zip(*rule, strict=True):
            k, z = 0.5 * states[:, :CALM] + 0.5 * x, 0.8 * states[:, CALM:] + shock[:SHOCKED] + shock[SHOCKED]
            tomorrow = piece(domain.coordinates(np.hstack([k, z])))
            y = LEVELS[following] * np.exp(0.3 * tomorrow) * (1 + 0.1 * z[:, :1] * k + shock[SHOCKED])
            total += weight * MATRIX[markov, following, None] * (y + 0.1 * states[:, CALM + 1, None] * x)
    return total


def rotated(random):
    """Each own shock moves one coordinate, as along principal axes."""
    matrix = np.eye(CALM + SHOCKED)
    matrix[:, :CALM] += 0.3 * random.normal(size=(CALM + SHOCKED, CALM))
    plain = Domain.of_scales((np.full(len(matrix), np.nan), None))
    return plain.around(Frame(0.1 * random.normal(size=len(matrix)), 3 * matrix))


def case(name, turned, count=37):
    random, specification = np.random.default_rng(0), Drifting()._specify()
    if turned:
        specification = replace(specification, space=replace(specification.space, domain=rotated(random)))
    problem = EquilibriumProblem(specification)
    grid = GRIDS[name](problem.space.domain.box)
    mixing = random.normal(size=(3, CALM + SHOCKED, CALM)) / (grid.upper - grid.lower)[:, None]
    policy = [grid.fit(np.sin(grid.points @ each / 2)) for each in mixing]
    states, markov = random.uniform(-0.9, 0.9, (count, CALM + SHOCKED)), random.integers(3, size=count)
    states[::4, 2:] = 0  # where most hats vanish
    return problem, policy, states, markov, random.uniform(-0.3, 0.5, (count, CALM))
