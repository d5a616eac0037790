"""The start under a Markov chain, in linear models whose coefficients switch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Normal, Unknown
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem

BETA, MATRIX = 0.99, np.array([[0.99, 0.01], [0.02, 0.98]])
PHI, GAMMA = np.array([2.0, 0.5]), np.array([0.1, -0.03])


@pytest.mark.parametrize("sign", [1, -1])
def test_of_several_solutions_the_one_that_is_stable_in_mean_square(sign):
    class Leeper(EquilibriumModel):
        """Monetary dominance gives way to fiscal dominance. If inflation ignores debt, debt explodes."""

        def states(self):
            return {"debt": (-0.5, 0.5), "r": (-0.02, 0.02)}

        def shocks(self):
            return {"e": Normal(0.003)}

        def markov(self):
            return MarkovChain(MATRIX, phi=PHI, gamma=GAMMA)

        def unknowns(self, s):
            return {"p": Unknown(0.0)}

        def transition(self, s, x, e):
            return {"debt": (1 / BETA - s.gamma) * s.debt + sign * (s.phi - 1 / BETA) * x.p, "r": 0.5 * s.r + e.e}

        def expected(self, s, x):
            return {"p": x.p}

        def equations(self, s, x, E):
            return {"p": s.phi * x.p - E.p - s.r}

    exact = np.array([0.5, 0.5])
    for _ in range(2000):
        exact = MATRIX @ exact * (1 / BETA - GAMMA) / (PHI - MATRIX @ exact * (PHI - 1 / BETA))
    solution = Leeper().solve(verbose=False)
    assert solution.accurate
    assert_allclose([solution([0.1, 0], j)[0] for j in (0, 1)], 0.1 * sign * exact, atol=1e-6)


def test_a_rule_that_is_passive_on_average_may_be_determinate():
    matrix, phi, shift = np.array([[0.0, 1.0], [0.5, 0.5]]), np.array([-5.5, 3.5]), np.array([0.01, -0.02])

    class Fisher(EquilibriumModel):
        def states(self):
            return {"r": (-0.1, 0.1)}

        def shocks(self):
            return {"e": Normal(0.01)}

        def markov(self):
            return MarkovChain(matrix, phi=phi, shift=shift)

        def unknowns(self, s):
            return {"p": Unknown(0.0), "mu": Unknown(0.0, lower=0)}

        def transition(self, s, x, e):
            return {"r": 0.5 * s.r + e.e}

        def expected(self, s, x):
            return {"p": x.p}

        def equations(self, s, x, E):
            return {"p": s.phi * x.p - E.p - s.r - s.shift + x.mu, "mu": x.p + 1}

    assert not Fisher().linearize().determinate
    Fisher().check()
    exact = np.linalg.solve(np.diag(phi) - matrix, shift)
    exact += 0.1 * np.linalg.solve(np.diag(phi) - 0.5 * matrix, np.ones(2))
    start = EquilibriumProblem.traced(Fisher()).linear_guess(np.full((2, 1), 0.1), np.arange(2))
    assert_allclose(start, np.column_stack([exact, [0, 0]]), atol=1e-7)
