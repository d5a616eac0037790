"""Estimates against the maximum of a likelihood that is written out in full."""

import json
import pickle
import signal
from dataclasses import dataclass, replace

import kalman
import numpy as np
import pytest
from gallery import model_of
from numpy.testing import assert_allclose
from processes import SUPPORT, output_of, run_script
from scipy import optimize, stats

from sparsegrid.solvers import ModelError, SolveWarning

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")
TRUTH, ERRORS = kalman.LogGrowth(), {"log_y": 0.01}
DATA, FAR = kalman.sample(TRUTH, ERRORS, 80), replace(TRUTH, rho=0.55, sigma=0.06)
FREE = {"rho": (0.5, 0.99), "sigma": (0.001, 0.1)}


def exact(x):
    errors = {"log_y": x[2]} if len(x) > 2 else ERRORS
    return kalman.log_likelihood(replace(TRUTH, rho=x[0], sigma=x[1]), DATA, errors)


def peak(function, start):
    found = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options={"xatol": 1e-6})
    steps = np.diag(1e-3 * found.x)
    corners = [
        [[i * j * function(found.x + i * a + j * b) for i in (1, -1) for j in (1, -1)] for b in steps] for a in steps
    ]
    hessian = np.sum(corners, axis=2) / np.outer(2e-3 * found.x, 2e-3 * found.x)
    return found.x, -found.fun, np.sqrt(np.linalg.inv(-hessian).diagonal())


def test_the_maximum_and_its_standard_errors():
    found, (x, top, errors) = FAR.estimate(DATA, free=FREE, measurement_error=ERRORS), peak(exact, [0.9, 0.02])
    assert found.converged and found.solution.accurate and found.model.rho == found.parameters["rho"]
    assert_allclose((list(found.parameters.values()) - x) / errors, 0, atol=0.03)
    assert_allclose(list(found.standard_errors.values()), errors, rtol=0.02)
    assert found.log_likelihood == pytest.approx(top, abs=1e-3)
    assert found.interval(0.95)["sigma"] == pytest.approx((x[1] - 1.96 * errors[1], x[1] + 1.96 * errors[1]), rel=0.01)


def test_priors_and_an_estimated_measurement_error():
    priors = stats.beta(14, 6), stats.invgamma(4, scale=0.05), stats.gamma(4, scale=0.003)

    def posterior(x):
        return exact(x) + sum(prior.logpdf(value) for prior, value in zip(priors, x, strict=True))

    found = FAR.estimate(DATA, {"rho": priors[0], "sigma": priors[1]}, {"log_y": priors[2]})
    x, _, errors = peak(posterior, [0.9, 0.02, 0.01])
    assert list(found.parameters) == ["rho", "sigma", "stderr log_y"]
    assert_allclose((list(found.parameters.values()) - x) / errors, 0, atol=0.03)
    function = pickle.loads(pickle.dumps(found.log_posterior))
    for point in found.draw(3):
        assert function(point) == pytest.approx(posterior(point), abs=1e-3)
    assert function([1.5, 0.02, 0.01]) == -np.inf


@dataclass(frozen=True)
class Awkward(kalman.LogGrowth):
    twin: float = 1.0  # only its product with sigma matters

    def shocks(self):
        if self.sigma < 0.015:
            raise ValueError("no such economy")
        return replace(TRUTH, sigma=self.sigma * self.twin).shocks()


def test_a_trial_without_a_solution_is_rejected_and_counted():
    found = Awkward(sigma=0.06).estimate(DATA, {"sigma": (0.001, 0.1)}, ERRORS)
    x, _, errors = peak(lambda x: exact([0.9, x[0]]), [0.02])
    assert found.parameters["sigma"] == pytest.approx(x[0], abs=0.03 * errors[0])
    assert 0 < found.rejected < found.trials
    assert (found.log_posterior([0.01]), found.log_posterior.rejected) == (-np.inf, 1)
    with pytest.raises(ModelError, match=r"no solution at the start, sigma=0\.01: .*no such economy"):
        Awkward(sigma=0.01).match_moments(lambda simulation: {}, {"std": 1.0}, {"sigma": (0.001, 0.1)})


def test_what_the_data_cannot_tell_is_named():
    with pytest.warns(SolveWarning, match="not identified.*: sigma, twin$"):
        found = Awkward().estimate(DATA, {"rho": (0.5, 0.99), "sigma": (0.016, 0.1), "twin": (0.5, 2)}, ERRORS)
    assert found.standard_errors["twin"] == np.inf
    assert found.standard_errors["rho"] == pytest.approx(peak(exact, [0.9, 0.02])[2][0], rel=0.05)
    with pytest.warns(SolveWarning, match="at a bound of rho"):
        found = FAR.estimate(DATA, FREE | {"rho": (0.3, 0.6)}, ERRORS)
    assert found.parameters["rho"] == pytest.approx(0.6) and np.isnan(found.standard_errors["rho"])


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ({"rh": (0, 1)}, "did you mean 'rho'"),
        ({"rho": (0.9, 0.5)}, "the first must be the lower"),
        ({"rho": 0.9}, r"give \(lower, upper\), or a prior"),
        ({"rho": (1, 2)}, "outside what it can be"),
        ({"rho": stats.beta(-1, 2)}, "no valid parameters"),
        (None, "no parameter is free"),
    ],
)
def test_bad_bounds_are_refused(free, message):
    with pytest.raises(ValueError, match=message):
        TRUTH.estimate(DATA, free, ERRORS)


SCRIPT = """
import json, os, signal, kalman
from sparsegrid.solvers.estimation import trials

model, errors, made, attempt = kalman.LogGrowth(rho=0.6), {"log_y": 0.01}, [], trials.attempt

def counted(*arguments):
    made.append(1)
    if len(made) == int(os.environ.get("DIE_AT", 0)):
        os.kill(os.getpid(), signal.SIGKILL)
    return attempt(*arguments)

trials.attempt = counted
data = kalman.sample(kalman.LogGrowth(), errors, 30)
found = model.estimate(data, ["rho", "sigma"], errors, checkpoint=os.environ["CHECKPOINT"], verbose=False)
if found.solution.rank == 0:
    print(json.dumps([found.summary(), len(made)]))
"""


def test_ranks_and_a_kill_change_nothing(tmp_path):
    def run(ranks=None, **variables):
        return run_script(SCRIPT, tmp_path, ranks, PYTHONPATH=SUPPORT, OMP_NUM_THREADS=1, **variables)

    shared, on_master = json.loads(output_of(run(2, CHECKPOINT="two.npz")))
    assert run(CHECKPOINT="one.npz", DIE_AT=20).returncode == -signal.SIGKILL
    resumed, made = json.loads(output_of(run(CHECKPOINT="one.npz")))
    assert resumed == shared
    assert max(made, on_master) < shared["trials"]
    with pytest.raises(ValueError, match=r"checkpoint .* another model, start, data or settings"):
        TRUTH.estimate(DATA, ["rho", "sigma"], ERRORS, checkpoint=tmp_path / "one.npz")


def replacing(cost, slope, beta=0.9999):
    """Rust's chance of a new engine at each mileage, by policy iteration."""
    miles, chances = np.arange(90), np.full((2, 90), 0.5)
    keep = sum(p * np.eye(90)[np.minimum(miles + step, 89)] for step, p in enumerate([0.3919, 0.5953, 0.0128]))
    moves, rewards = np.array([keep, keep[[0] * 90]]), np.array([-0.001 * slope * miles, np.full(90, -cost)])
    for _ in range(12):
        flow, motion = (chances * (rewards - np.log(chances))).sum(axis=0), (chances[..., None] * moves).sum(axis=0)
        worth = rewards + beta * moves @ np.linalg.solve(np.eye(90) - beta * motion, flow)
        chances = np.exp(worth - np.logaddexp(*worth))
    return chances


def test_rusts_two_costs_are_recovered():
    random, chances, miles, choices = np.random.default_rng(0), replacing(10.075, 2.293)[1], [np.zeros(300, int)], []
    for _ in range(120):
        choices.append((random.random(300) < chances[miles[-1]]).astype(int))
        miles.append(np.minimum(miles[-1] * (1 - choices[-1]) + random.choice(3, 300, p=[0.3919, 0.5953, 0.0128]), 89))
    data = {"mileage": np.ravel(miles[:-1]), "choice": np.ravel(choices)}
    found = replace(model_of("rust_bus"), RC=6.0, theta=1.0).estimate(data, {"RC": (1, 30), "theta": (0.1, 10)})
    x, _, errors = peak(lambda x: np.log(replacing(*x))[data["choice"], data["mileage"]].sum(), [10, 2.3])
    assert_allclose((list(found.parameters.values()) - x) / errors, 0, atol=0.1)
    assert_allclose(list(found.standard_errors.values()), errors, rtol=0.05)
    assert (np.abs(x - [10.075, 2.293]) < 2.5 * errors).all()
