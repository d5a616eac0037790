"""Growth with log utility and full depreciation, which is linear in logs, and the exact law of its data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from sparsegrid.solvers import EquilibriumModel, Normal, State, Unknown, parameter


@dataclass(frozen=True)
class LogGrowth(EquilibriumModel):
    alpha: float = 0.36
    beta: float = 0.95
    rho: float = parameter(0.9, above=-1, below=1)
    sigma: float = parameter(0.02, above=0)

    def states(self):
        return {"log_k": State(guess=-1.7), "z": State(guess=0)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def unknowns(self, s):
        return {"log_c": Unknown(s.z + self.alpha * s.log_k - 0.4)}

    def derived(self, s, x):
        return {"log_y": s.z + self.alpha * s.log_k}

    def transition(self, s, x, e):
        return {"log_k": np.log(np.exp(s.z + self.alpha * s.log_k) - np.exp(x.log_c)), "z": self.rho * s.z + e.e}

    def expected(self, s, x):
        return {"benefit": self.alpha * np.exp(s.z + (self.alpha - 1) * s.log_k - x.log_c)}

    def equations(self, s, x, E):
        return {"log_c": self.beta * E.benefit * np.exp(x.log_c) - 1}


def law(model, names, periods):
    """The mean and the covariance of these variables in every period, stacked period by period."""
    alpha, saving = model.alpha, model.alpha * model.beta
    motion, impact = np.array([[alpha, 1, 0], [0, model.rho, 0], [0, 0, 0]]), model.sigma * np.array([0, 1, 1])
    k = np.log(saving) / (1 - alpha)
    lines = {"log_k": (k, 1, 0, 0), "z": (0, 0, 1, 0), "e": (0, 0, 0, 1), "log_y": (alpha * k, alpha, 1, 0)}
    lines["log_c"] = (alpha * k + np.log(1 - saving), alpha, 1, 0)
    mean, loadings = np.split(np.array([lines[name] for name in names], dtype=float), [1], axis=1)
    lagged = [solve_discrete_lyapunov(motion, np.outer(impact, impact))]
    while len(lagged) < periods:
        lagged.append(motion @ lagged[-1])
    blocks, lags = loadings @ np.array(lagged) @ loadings.T, np.subtract.outer(range(periods), range(periods))
    whole = np.where((lags >= 0)[..., None, None], blocks[abs(lags)], blocks[abs(lags)].swapaxes(2, 3))
    return np.tile(mean[:, 0], periods), whole.swapaxes(1, 2).reshape(periods * len(names), -1)


def _with_errors(model, data, errors, more=()):
    values = np.column_stack([*data.values(), *(np.full(len(next(iter(data.values()))), np.nan) for _ in more)])
    mean, covariance = law(model, [*data, *more], len(values))
    noise = np.tile([*(errors.get(name, 0) ** 2 for name in data), *(0 for _ in more)], len(values))
    return values.ravel(), mean, covariance + np.diag(noise), ~np.isnan(values.ravel())


def log_likelihood(model, data, errors):
    """What Kalman's filter gives, without its recursion: the density of one long normal vector."""
    values, mean, covariance, seen = _with_errors(model, data, errors)
    factor = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    standard = np.linalg.solve(factor, (values - mean)[seen])
    return -standard @ standard / 2 - np.log(factor.diagonal() * np.sqrt(2 * np.pi)).sum()


def smoothed(model, data, errors, name):
    values, mean, covariance, seen = _with_errors(model, data, errors, [name])
    whole = mean + covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], (values - mean)[seen])
    return whole[len(data) :: len(data) + 1]


def sample(model, errors, periods, seed=0):
    blank = {name: np.zeros(periods) for name in errors}
    _, mean, covariance, _ = _with_errors(model, blank, errors)
    drawn = mean + np.linalg.cholesky(covariance) @ np.random.default_rng(seed).standard_normal(len(mean))
    return dict(zip(errors, drawn.reshape(periods, -1).T.copy(), strict=True))
