"""Howard steps on small maps whose fixed points are known."""

import numpy as np
from numpy.testing import assert_allclose

from sparsegrid.solvers.bellman.howard import Howard
from sparsegrid.solvers.parallel.team import Team


def test_the_level_of_a_patient_agents_value_is_found_at_once():
    random, beta = np.random.default_rng(0), 0.9999
    chain, rewards = random.dirichlet(np.ones(300) / 20, 300), random.random((300, 1))

    def step(values):
        return rewards + beta * chain @ values

    start = np.zeros((300, 1))
    found = Howard(step, beta, Team()).settle(start, step(start), 1e-9, persist=False)
    assert_allclose(found, np.linalg.solve(np.eye(300) - beta * chain, rewards), rtol=1e-7)


def test_steps_pass_a_least_change_that_is_no_solution():
    def step(values):
        """The change is least at 0, where it is still -0.001. It vanishes only at -1."""
        return values + np.interp(values, [-3, -1, -0.5, 0, 3], [1, 0, -0.03, -0.001, -0.3])

    start = np.full((1, 1), 1e-4)
    stalled, through = (Howard(step, 0, Team()).settle(start, step(start), 1e-3, persist) for persist in (False, True))
    assert abs(stalled.item()) < 0.01
    assert_allclose(through, -1, atol=1e-4)
