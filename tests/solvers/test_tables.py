"""A model looks up a table by its period or its Markov state, and gets NumPy's element or an error."""

import numpy as np
import pytest

from sparsegrid.solvers import BellmanModel, ModelError, Unknown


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
    with pytest.raises(ModelError):
        life(lambda s: np.take([1.0, 2.0, 3.0], s.period)).solve(level=2, verbose=False)


@pytest.mark.parametrize("options", [{}, {"level": 3}], ids=["automatic", "named"])
def test_a_short_table_does_not_pass_for_an_infeasible_choice(options):
    class Worker(type(life(None))):
        def choices(self):
            return ["work", "rest"]

        def controls(self, s):
            return {"saving": Unknown(s.k / 2, lower=0, upper=s.k + 0.5)}

        def reward(self, s, x):
            return np.log(s.k + (np.take([1.0, 2.0, 3.0], s.period) if s.choice == "work" else 0.7) - x.saving)

        def transition(self, s, x, e):
            return {"k": x.saving}

    with pytest.raises(ModelError, match=r"np.take.*it is nan .* in period 3"):
        Worker().solve(verbose=False, **options)
