"""A model looks up a table by its period or its Markov state, and gets NumPy's element or an error."""

import numpy as np
import pytest

from sparsegrid.models import Ramsey
from sparsegrid.solvers import BellmanModel, MarkovChain, ModelError


def life(wage):
    class Life(BellmanModel):
        def states(self):
            return {"k": (0, 1)}

        def horizon(self):
            return 4

        def discount_factor(self, s):
            return 0.5

        def transition(self, s, x, e):
            return {"k": s.k}

        def reward(self, s, x):
            return wage(s)

    return Life()


@pytest.mark.parametrize(
    ("wage", "value"),
    [
        (lambda s: np.take([1.0, 2.0, 4.0, 16.0], s.period), 1 + 1 + 1 + 2),
        (lambda s: (np.array([1.0, 2.0, 4.0, 16.0]) * (1 + s.k))[s.period - 1], 16 + 0.5 + 0.5 + 0.5),
        (lambda s: np.where(s.period < 2, np.take([1.0, 2.0], s.period), 0), 1 + 1),
    ],
    ids=["a plain table", "from the end", "past the end in a branch that is not taken"],
)
def test_a_lookup_gives_numpys_element(wage, value):
    assert life(wage).solve(level=2, verbose=False)([0.0])[0] == pytest.approx(value)


def test_a_table_that_is_too_short_is_refused():
    with pytest.raises(ModelError, match=r"np.take.*in period 3, the index is not in this table of 3 entries"):
        life(lambda s: np.take([1.0, 2.0, 3.0], s.period)).solve(level=2, verbose=False)


def test_only_the_moves_that_a_chain_can_make_are_looked_up():
    def ladder(matrix):
        class Ladder(Ramsey):
            def markov(self):
                return MarkovChain(matrix)

            def transition(self, s, x, e):
                bonus = np.take([0.0, 0.01], abs(e.markov_state - s.markov_state))
                return {"k": x.k_next, "z": 0.9 * s.z + bonus}

        return Ladder()

    assert "Markov states: 3" in ladder([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]).check()
    with pytest.raises(ModelError, match="in Markov state 0 and next Markov state 2, the index"):
        ladder(np.full((3, 3), 1 / 3)).check()
