"""Matching the moments of an AR(1) process, which are known in closed form."""

import kalman
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sparsegrid.solvers import SolveWarning

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")
FAR, FREE = kalman.LogGrowth(rho=0.6, sigma=0.05), {"rho": (0.5, 0.95), "sigma": (0.001, 0.1)}
STD = 0.02 / np.sqrt(1 - 0.9**2)


def moments(simulation):
    z = simulation["z"]
    lagged = {f"lag{n}": (z[:, n:] * z[:, :-n]).mean() / (z * z).mean() for n in (1, 2)}
    return {"std": z.std(), "rare": (z > 0.08).mean(), "log_k": simulation["log_k"].mean(), **lagged}


def test_targets_are_hit_and_standard_errors_follow():
    variances = {"lag1": 1e-4, "std": 1e-5}
    found = FAR.match_moments(moments, {"std": STD, "lag1": 0.9}, free=FREE, covariance=variances)
    assert found.parameters == pytest.approx({"rho": 0.9, "sigma": 0.02}, rel=0.02)
    assert_allclose(found.moments["model"], [STD, 0.9], rtol=1e-5)
    assert found.converged and found.solution.accurate
    slopes = np.array([[0, 1], [np.sqrt(0.19), -STD * 0.9 / np.sqrt(0.19)]])  # of sigma = std sqrt(1 - lag1²)
    assert_allclose(np.transpose([found.sensitivity["std"], found.sensitivity["lag1"]]), slopes, rtol=0.03, atol=1e-4)
    assert_allclose(list(found.standard_errors.values()), np.sqrt(slopes**2 @ [1e-5, 1e-4]), rtol=0.03)


@pytest.mark.parametrize("weights", [None, {"lag1": 1, "lag2": 20}])
def test_more_targets_than_parameters_are_weighed(weights):
    found = FAR.match_moments(moments, {"lag1": 0.9, "lag2": 0.5}, {"rho": (0.5, 0.95)}, weights=weights)
    first, second = (0.9**-2, 0.5**-2) if weights is None else weights.values()
    best = optimize.minimize_scalar(lambda r: first * (r - 0.9) ** 2 + second * (r * r - 0.5) ** 2, bounds=(0.5, 1))
    assert found.parameters["rho"] == pytest.approx(best.x, abs=0.005)
    assert found.distance == pytest.approx(best.fun, rel=0.05)


def test_a_frequency_is_hit_from_where_it_is_flat():
    found = kalman.LogGrowth(sigma=0.002).match_moments(moments, {"rare": 0.05}, {"sigma": (0.001, 0.1)})
    assert found.parameters["sigma"] == pytest.approx(0.08 / 1.645 * np.sqrt(0.19), rel=0.03)


def test_the_stationary_distribution_can_give_the_moments():
    def spread(distribution):
        return {"std": np.sqrt(distribution.mean(lambda v: v["z"] ** 2))}

    found = kalman.LogGrowth(sigma=0.03).match_moments(spread, {"std": STD}, ["sigma"], stationary=True)
    assert found.parameters["sigma"] == pytest.approx(0.02, rel=0.01)


def test_what_cannot_be_found_is_named():
    with pytest.warns(SolveWarning, match="not identified.*: rho, sigma$"):
        assert FAR.match_moments(moments, {"std": STD}, FREE, paths=10).unidentified == ["rho", "sigma"]
    with pytest.warns(SolveWarning, match="not identified.*: beta$"):
        FAR.match_moments(moments, {"std": STD, "lag1": 0.9, "lag2": 0.81}, FREE | {"beta": (0.9, 0.99)}, paths=10)
    with pytest.warns(SolveWarning, match="bound of rho"), pytest.warns(SolveWarning, match="miss lag1 by"):
        assert FAR.match_moments(moments, {"lag1": 0.3}, {"rho": (0.5, 0.95)}, paths=10).parameters == {"rho": 0.5}


@pytest.mark.parametrize(
    ("targets", "more", "message"),
    [
        ({"sdt": 1.0}, {}, "unknown moment 'sdt'"),
        ({"std": np.nan}, {}, "target std is nan"),
        ([0.1], {}, "a number for each moment"),
        ({"std": 0.1}, {"covariance": np.eye(2)}, "covariance has shape"),
        ({"std": 0.1}, {"weights": {"lag1": 1}}, "weights has the names lag1"),
        ({"std": 0.1, "lag1": 0.9}, {"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"std": 0.1}, {"stationary": True, "paths": 5}, "paths has no use"),
        ({"std": 0.1}, {"acuracy": 1e-3}, "acuracy"),
    ],
)
def test_bad_targets_are_refused(targets, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FAR.match_moments(moments, targets, FREE, **more)
