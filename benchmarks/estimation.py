"""Time the likelihood, an estimation and a calibration, and count how often the intervals cover the truth.

    python benchmarks/estimation.py speed
    python benchmarks/estimation.py calibration
    python benchmarks/estimation.py coverage --samples 50

Times are processor seconds on one thread, with the model compiled.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from common import header, row  # isort: skip
import numpy as np
from scipy import optimize, stats

from sparsegrid.cli.loading import find_model
from sparsegrid.solvers import read_dynare

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PERIODS = 150
ERRORS = {"output_gap": 0.05, "inflation": 0.09, "interest_rate": 0.19}  # a tenth of each one's standard deviation
FREE = {"rho_d": (0.5, 0.9), "phi_pi": (1.2, 4.0), "phi": (30.0, 300.0)}
START = {"rho_d": 0.7, "phi_pi": 2.5, "phi": 70.0}


def seconds(action, repeats=1):
    times = []
    for _ in range(repeats):
        began, result = time.process_time(), action()
        times.append(time.process_time() - began)
    return result, float(np.median(times))


def sample(solution, seed):
    paths, random = solution.simulate(PERIODS, seed, burn_in=200), np.random.default_rng([seed, 1])
    return {name: paths[name] + size * random.standard_normal(PERIODS) for name, size in ERRORS.items()}


def linear_loadings(m):
    """The first-order responses of the three series to a standard deviation of each shock, worked out by hand."""
    columns, slope = [], (m.theta - 1) * (1 + m.eta) / m.phi
    for rho, pushes in ((m.rho_d, [-0.0022, 0]), (m.rho_a, [0, -0.002 * slope])):
        y, pi = np.linalg.solve([[1 - rho + m.phi_y, m.phi_pi - rho], [-slope, 1 - m.beta * rho]], pushes)
        columns.append([100 * y, 400 * pi, 400 * (m.phi_pi * pi + m.phi_y * y)])
    return np.transpose(columns)


def linear_likelihood(model, data):
    """By Kalman's filter. The states are two AR(1) processes, each with its own shock."""
    loadings, means = linear_loadings(model), 400 * np.log([1, model.pi_bar, model.pi_bar / model.beta])
    rho, noise = np.array([model.rho_d, model.rho_a]), np.diag(list(ERRORS.values())) ** 2
    mean, covariance, total = np.zeros(2), np.diag(1 / (1 - rho**2)), 0.0
    for seen in np.column_stack(list(data.values())) - means:
        news, spread = seen - loadings @ mean, loadings @ covariance @ loadings.T + noise
        inverse = np.linalg.inv(spread)
        total -= (news @ inverse @ news + np.log(np.linalg.det(2 * np.pi * spread))) / 2
        gain = covariance @ loadings.T @ inverse
        mean, covariance = (
            rho * (mean + gain @ news),
            np.outer(rho, rho) * (covariance - gain @ spread @ gain.T) + np.eye(2),
        )
    return total


def linear_estimate(model, data):
    """Its maximum and its standard errors."""
    sizes = np.array([getattr(model, name) for name in FREE])

    def loss(y):
        return -linear_likelihood(SimpleNamespace(**vars(model) | dict(zip(FREE, y * sizes, strict=True))), data)

    y = optimize.minimize(loss, np.ones(3), bounds=np.array(list(FREE.values())) / sizes[:, None], tol=1e-7).x
    steps, hessian = 1e-3 * np.eye(3), np.zeros((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        corners = [a * b * loss(y + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / 4e-6
    return y * sizes, np.sqrt(np.linalg.inv(hessian).diagonal()) * sizes


def likelihood_speed(model, accuracy, data):
    solution, values = model.solve(accuracy=accuracy, verbose=False), iter([0.801, 0.802, 0.803])
    found, filtering = seconds(lambda: solution.filter(data, ERRORS, sampling_error=0.5), 5)
    spread = np.std([solution.filter(data, ERRORS, sampling_error=0.5, seed=n).log_likelihood for n in range(20)])
    gaussian = seconds(lambda: solution.filter(data, ERRORS, method="gaussian"), 5)[1]
    solving = seconds(lambda: solution.at(rho_d=next(values)), 3)[1]
    row(accuracy, 1e3 * solving, 1e3 * filtering, 1e3 * gaussian, f"{found.log_likelihood:.2f}", spread)


def speed(given):
    model = read_dynare(EXAMPLES / "zero_lower_bound.mod")
    data = sample(model.solve(accuracy=1e-3, verbose=False), 1)
    header("Accuracy", "`at`, ms", "Particle filter, ms", "Gaussian filter, ms", "Log likelihood", "Spread over seeds")
    for accuracy in (1e-2, 1e-3, 1e-4):
        likelihood_speed(model, accuracy, data)
    header("Task", "Seconds", "Result")
    found, spent = seconds(lambda: replace(model, **START).estimate(data, FREE, ERRORS, verbose=False, **given.options))
    row("Estimating three parameters", spent, f"{found.trials} trials")


def calibration(given):
    def moments(paths):
        return {"debt": paths["debt_gdp"].mean(), "binding": (paths["mu"] > 1e-6).mean()}

    bianchi = find_model(str(EXAMPLES / "gallery" / "bianchi.py"))()
    targets = moments(bianchi.solve(verbose=False).simulate(1000, 1, paths=100, burn_in=500))
    free, far = {"beta": (0.85, 0.95), "kappa": (0.25, 0.36)}, replace(bianchi, beta=0.9, kappa=0.3)
    found, spent = seconds(lambda: far.match_moments(moments, targets, free, verbose=False, **given.options))
    values = ", ".join(f"{name} = {value:.4f}" for name, value in found.parameters.items())
    header("Task", "Seconds", "Result")
    row("Calibrating two parameters of Bianchi's model", spent, f"{found.trials} trials; {values}")


def coverage(given):
    model = read_dynare(EXAMPLES / "zero_lower_bound.mod")
    solution, truth = model.solve(verbose=False), np.array([getattr(model, name) for name in FREE])
    impacts = [model.linearize().impulse_response(shock, periods=1) for shock in ("e_d", "e_a")]
    assert np.allclose(linear_loadings(model), [[impact[name][0] for impact in impacts] for name in ERRORS])
    results = {"global": [], "linear": []}
    header("Sample", "Seconds", "Trials", *(f"{kind} {name}" for kind in results for name in FREE))
    for seed in range(given.samples):
        data, far = sample(solution, seed), replace(model, **START)
        found, spent = seconds(lambda: far.estimate(data, FREE, ERRORS, verbose=False, **given.options))  # noqa: B023
        results["global"].append([list(found.parameters.values()), list(found.standard_errors.values())])
        results["linear"].append(linear_estimate(model, data))
        cells = (f"{x:.4g} ± {error:.2g}" for own in results.values() for x, error in zip(*own[-1], strict=True))
        row(seed, spent, found.trials, *cells)
    header("Parameter", "Truth", "Model", "Mean estimate", "Spread", "Mean standard error", "90% intervals that cover")
    for column, name in enumerate(FREE):
        for kind, own in results.items():
            values, errors = np.array(own)[:, :, column].T
            covered = int((np.abs(values - truth[column]) <= stats.norm.ppf(0.95) * errors).sum())
            row(name, truth[column], kind, values.mean(), values.std(), np.nanmean(errors), f"{covered} of {len(own)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=("speed", "calibration", "coverage"))
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--accuracy", type=float, help="of the solutions within an estimation")
    arguments = parser.parse_args()
    arguments.options = {} if arguments.accuracy is None else {"accuracy": arguments.accuracy}
    warnings.simplefilter("always")
    {"speed": speed, "calibration": calibration, "coverage": coverage}[arguments.task](arguments)
