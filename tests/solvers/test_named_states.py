"""States that come with names are matched by name, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsegrid.solvers import BellmanModel, EquilibriumModel, MarkovChain, Normal, State, Unknown


class Sum(EquilibriumModel):
    """x = k + 10 z1 + 100 z2 + income, which any grid holds exactly."""

    def states(self):
        return {"k": (0, 1), "z": State(0, 1, size=2)}

    def markov(self):
        return MarkovChain(np.full((3, 3), 1 / 3), income=[1000, 2000, 3000], rate=[1, 1, 2])

    def unknowns(self, s):
        return {"x": Unknown(1.0)}

    def transition(self, s, x, e):
        return {"k": 0.5 * s.k + 0.25, "z": 0.5 * s.z + 0.25}

    def expected(self, s, x):
        return {"x": x.x}

    def equations(self, s, x, E):
        return {"x": x.x - s.k - 10 * s.z[0] - 100 * s.z[1] - s.income}

    def derived(self, s, x):
        return {"Z1": 2 * x.x}


class Countdown(BellmanModel):
    """V = a times the number of periods left."""

    def states(self):
        return {"a": (-9, 9)}

    def shocks(self):
        return {"e": Normal(0.1)}

    def horizon(self):
        return 5

    def discount_factor(self, s):
        return 1.0

    def reward(self, s, x):
        return s.a

    def transition(self, s, x, e):
        return {"a": s.a + e.e}


@pytest.fixture(scope="module")
def solution():
    return Sum().solve(level=2, verbose=False)


ROW = {"z2": 0.3, "k": 0.1, "z1": 0.2}
FRAME = pd.DataFrame([ROW])


@pytest.mark.parametrize(
    ("states", "income"),
    [
        (ROW, 1000),
        (FRAME, 1000),
        (FRAME.iloc[0], 1000),
        (FRAME.rename(columns={"k": " K", "z2": "Z2"}), 1000),
        (FRAME.set_index("k"), 1000),
        (FRAME.to_records(index=False), 1000),
        ([ROW, ROW], 1000),
        (list(FRAME.itertuples()), 1000),
        (next(FRAME.itertuples()), 1000),
        (FRAME.assign(note="text", period=7), 1000),
        (pd.DataFrame([[0.1, 0.2, 0.3]]), 1000),
        ({"z": [0.2, 0.3], "k": 0.1}, 1000),
        (FRAME.assign(markov_state=2), 3000),
        (FRAME.assign(**{"Markov state": 1, "income": "middling"}), 2000),
        (FRAME.assign(markov_state=1).set_index("markov_state"), 2000),
        (FRAME.assign(income=2000.01), 2000),
        (ROW | {"rate": 2}, 3000),
    ],
)
def test_names_are_used(solution, states, income):
    for found in (solution(states), solution.resolve(states), solution.derived(states)["Z1"] / 2):
        assert_allclose(found, 32.1 + income, rtol=1e-9)
    assert_allclose(solution(states, 2), 3032.1, rtol=1e-9)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (FRAME.rename(columns={"k": "capital"}), "no column for the state k"),
        (FRAME.set_axis(["a", "b", "c"], axis=1), "name the columns k, z1, z2"),
        (FRAME.iloc[0].rename({"k": "capital"}), "no column for the state k"),
        (FRAME.rename(columns={"z1": "Z1"}), "no column for the state z1"),
        (pd.concat([FRAME, FRAME[["k"]]], axis=1), "2 columns for k"),
        (FRAME.assign(markov=1), "name it markov_state"),
        (FRAME.assign(markov_state=1.5), "markov_state is 1.5 in row 0"),
        (FRAME.assign(markov_state=-1), "run from 0 to 2"),
        (FRAME.assign(income=1500), "no Markov states have income=1500"),
        (FRAME.assign(rate=1), "2 Markov states have rate=1"),
        (ROW | {"k": [0, 1], "z1": [0, 0, 1]}, "differ in shape"),
        ({"z": [0.2, 0.3, 0.4], "k": 0.1}, "z needs 2 numbers"),
    ],
)
def test_names_that_cannot_be_used_are_refused(solution, states, message):
    with pytest.raises(ValueError, match=message):
        solution(states)


def test_series_in_a_dict_are_aligned(solution):
    columns = {"k": pd.Series({"a": 0.1, "b": 0.2}), "z1": pd.Series({"b": 1, "a": 0}), "z2": 0}
    assert_allclose(solution(columns)[:, 0], [1000.1, 1010.2])


def test_a_simulation_can_be_handed_back(solution):
    path = solution.simulate(30, start=[0, 1, 0])
    for states in (path, path.table(), path.to_pandas(), path.to_pandas().drop(columns="markov_state")):
        assert_allclose(solution(states), path.outputs, rtol=1e-12)
    assert_allclose(solution(path.states, path.markov_states), path.outputs, rtol=1e-12)


def test_each_row_may_have_its_own_period():
    solution = Countdown().solve(level=2, verbose=False)
    frame = pd.DataFrame({"period": [3, 0, 4, 3], "a": [1.0, 2.0, 3.0, 4.0]})
    assert_allclose(solution(frame)[:, 0], frame["a"] * (5 - frame["period"]))
    assert_allclose(solution(frame["a"], period=1)[:, 0], frame["a"] * 4)
    with pytest.raises(ValueError, match="period other than 0"):
        solution.simulate(2, paths=4, start=frame)


def test_a_start_is_read_by_name_too(solution):
    paths = solution.simulate(1, paths=3, start=pd.DataFrame([ROW | {"markov_state": i} for i in (2, 0, 1)]))
    assert_allclose(paths["x"][:, 0], [3032.1, 1032.1, 2032.1])
    assert_allclose(solution.simulate(1, start={"z2": 0.9}).states, [[0.5, 0.5, 0.9]])
    assert_array_equal(solution.simulate(1, paths=2, start=ROW, markov_state=[2, 1])["income"], [[3000], [2000]])
    with pytest.raises(ValueError, match="unknown state 'kk'"):
        solution.simulate(1, start={"kk": 0.9})


@pytest.mark.parametrize("options", [{}, {"bounds": {"k": (0.1, 1)}, "log_scale": ["k"]}])
def test_a_policy_matches_columns_by_name_too(options):
    policy = Sum().solve(level=2, verbose=False, **options).policy[1]
    frame = pd.DataFrame({"z2": [0.25], "z1": [0.5], "k": [1.0]})
    assert_allclose(policy(frame), [[1 + 5 + 25 + 2000]])
    assert_allclose(policy.gradient(frame)[0, 0, 1:], [10, 100], rtol=1e-5)
    with pytest.raises(ValueError, match="z2"):
        policy(frame.rename(columns={"z2": "y"}))
