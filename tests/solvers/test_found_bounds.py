"""States that the user gives no bounds, or that the model does not need."""

import warnings

import numpy as np
import pytest

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Normal, SolveWarning, State, Unknown


class Saver(EquilibriumModel):
    def states(self):
        return {"m": State(guess=1.2)}

    def shocks(self):
        return {"e": Normal(0.1)}

    def unknowns(self, s):
        return {"a": Unknown(0.1, lower=0)}

    def transition(self, s, x, e):
        return {"m": x.a + np.exp(e.e)}

    def expected(self, s, x):
        return {"u": (s.m - x.a) ** -2}

    def equations(self, s, x, E):
        return {"a": (s.m - x.a) ** -2 - 0.93 * E.u}


def test_a_query_beyond_the_bounds_that_the_solver_found_warns():
    solution = Saver().solve(verbose=False)
    with warnings.catch_warnings(action="error"):
        solution(solution.simulate(1000).states)
    with pytest.warns(SolveWarning, match="extrapolated"):
        solution([5.0])


def test_an_idle_state_lets_a_markov_chain_be_all_that_moves():
    """Mehra and Prescott (1985), whose prices solve a linear system."""
    moves, growth = np.array([[0.43, 0.57], [0.57, 0.43]]), np.array([1.054, 0.982])

    class Tree(EquilibriumModel):
        def states(self):
            return {"idle": (0, 1)}

        def markov(self):
            return MarkovChain(moves, g=growth)

        def unknowns(self, s):
            return {"price": Unknown(10)}

        def transition(self, s, x, e):
            return {"idle": 0.5}

        def expected(self, s, x):
            return {"payoff": s.g**-4 * (1 + x.price)}

        def equations(self, s, x, E):
            return {"price": x.price - 0.96 * E.payoff}

    solution, kernel = Tree().solve(verbose=False), 0.96 * moves * growth**-4
    right = np.linalg.solve(np.eye(2) - kernel, kernel.sum(axis=1))
    np.testing.assert_allclose([solution([0.5], state)[0] for state in (0, 1)], right, rtol=1e-5)
