"""A parameter or a name that a user writes is used, or refused with the cause."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparsegrid.models import Ramsey
from sparsegrid.solvers import ModelError, Normal, SolveWarning, State, parameter


@dataclass(frozen=True)
class Patient(Ramsey):
    beta: float = 0.99


@dataclass(frozen=True)
class Cautious(Ramsey):
    gamma: float = 5


def test_a_new_default_that_python_would_drop_is_refused():
    @dataclass(frozen=True)
    class WithoutType(Ramsey):
        beta = 0.99

    class WithoutDecorator(Ramsey):
        beta: float = 0.99

    @dataclass(frozen=True)
    class Grandchild(WithoutDecorator):
        pass

    @dataclass(frozen=True)
    class TwoParents(Cautious, Patient):
        pass

    for kind in (WithoutType, WithoutDecorator, Grandchild, TwoParents):
        with pytest.raises(ModelError, match=r"write `beta: float = 0.99`, under @dataclass"):
            kind()


def test_a_new_default_that_python_keeps_is_used():
    class Child(Patient):
        pass

    assert (Child().beta, Child(beta=0.9).beta, Cautious().gamma) == (0.99, 0.9, 5)


def test_optional_and_vector_parameters_are_checked():
    @dataclass(frozen=True)
    class Capped(Ramsey):
        cap: "float | None" = parameter(None, above=0)
        shares: tuple[float, ...] = parameter((0.5, 0.5), at_most=1)

    assert (Capped().cap, Capped(cap=2).cap) == (None, 2)
    for given in ({"cap": "0.5"}, {"cap": -1}, {"cap": np.nan}, {"shares": (0.5, 2)}, {"beta": None}):
        with pytest.raises(ModelError, match=f"parameter '{next(iter(given))}' is"):
            Capped(**given)


def test_both_forms_of_a_greek_letter_are_one_name():
    lunate, plain = "\u03f5", "\u03b5"

    class Greek(Ramsey):
        def shocks(self):
            return {lunate: Normal(self.sigma)}

        def transition(self, s, x, e):
            return {"k": x.k_next, "z": self.rho * s.z + (e.ϵ + e[lunate] + e[plain]) / 3}

    assert_allclose(Greek().solve(level=2, verbose=False)([3, 0]), Ramsey().solve(level=2, verbose=False)([3, 0]))

    class Twice(Ramsey):
        def shocks(self):
            return {lunate: Normal(), plain: Normal()}

    with pytest.raises(ModelError, match="declared twice"):
        Twice().check()


def test_too_many_states_are_refused_before_tracing():
    class Wide(Ramsey):
        def states(self):
            return {"k": State(0, 1, size=10**9)}

    with pytest.raises(ModelError, match="the limit is 100,000"):
        Wide().check()


def test_a_method_of_another_kind_of_model_is_pointed_out():
    class Finite(Ramsey):
        def horizon(self):
            return 5

    class WithHelper(Ramsey):
        def volatility(self):
            return 0.01

        def shocks(self):
            return {name: Normal(self.volatility()) for name in "e"}

    with pytest.raises(ModelError, match=r"horizon\(\).*only a BellmanModel has it"):
        Finite().check()
    assert "steady state" in WithHelper().check()


@pytest.mark.parametrize("options", [{"basis": "smolyak", "degree": 2}, {"max_level": 9}, {"checkpoint_every": 60}])
def test_an_option_without_effect_is_pointed_out(options):
    with pytest.warns(SolveWarning, match=f"{list(options)[-1]}=.* is not used"):
        Ramsey().solve(level=2, verbose=False, **options)


def test_a_result_that_an_attribute_hides_is_pointed_out():
    class Looped(Ramsey):
        def outer_loop(self, solve):
            return {"iterations": 7 + solve(self).converged}

    with pytest.warns(SolveWarning, match=r"read solution.results\['iterations'\]"):
        assert Looped().solve(level=2, verbose=False).results["iterations"] == 8


def test_labelled_levels_and_bounds_are_matched_by_name():
    for levels in ({"z": 1, "k": 3}, pd.Series({"z": 1, "k": 3})):
        assert (Ramsey().solve(level=levels, verbose=False).policy[0].grid.points[:, 1] == 0).all()
    with pytest.raises(ValueError, match="one for each of k, z"):
        Ramsey().solve(level={"k": 3})
    assert list(State(pd.Series({"a": 0, "b": 4}), pd.Series({"b": 5, "a": 1})).upper) == [1, 5]
