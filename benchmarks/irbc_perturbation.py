"""Perturbation solutions of the IRBC model: the first order in NumPy, and the second from Dynare.

Both ignore the constraint on investment. Each can expand the levels of k and lambda, or their logs.
"""

import os
import subprocess
from pathlib import Path

import numpy as np
from irbc_errors import Array, Economy, Policy

DYNARE = os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab")


def first_order(economy: Economy, logs: bool) -> Policy:
    """With y = (tomorrow's k, lambda): solves past y(-1) + present y + future y(+1) + shocks z = 0."""
    n, steady = economy.countries, _steady_state(economy)
    step = 1e-30j * np.eye(4 * n + 3)  # a complex step gives exact derivatives
    *ys, z = np.split(step, [n + 1, 2 * n + 2, 3 * n + 3], axis=1)
    (k, _), (k_next, lambda_), (k_after, lambda_next) = (np.hsplit(steady * (1 + y), [n]) for y in ys)
    euler = economy.beta * economy.payoff(k_next, economy.rho * z, k_after, lambda_next)
    residuals = np.hstack([euler - economy.price(k, k_next, lambda_), economy.excess_supply(k, z, k_next, lambda_)])
    past, present, future, shocks = np.split(1e30 * residuals.imag.T, [n + 1, 2 * n + 2, 3 * n + 3], axis=1)
    on_k = _stable_root(past, present, future)
    on_z = -np.linalg.solve(present + future @ on_k + economy.rho * future, shocks)
    slopes = np.hstack([on_k[:, :n], on_z]).T
    return _policy(economy, logs, lambda deviations: deviations @ slopes)


def second_order(economy: Economy, logs: bool) -> tuple[Policy, float]:
    """Runs Dynare under Octave, in the present folder. Also gives its seconds, without Octave's own start."""
    Path("irbc.mod").write_text(_mod_file(economy, logs))
    script = (
        f"addpath {DYNARE}; began = cputime; dynare irbc nolog noclearall; seconds = cputime - began; dr = oo_.dr;"
        "rows = dr.inv_order_var; dlmwrite('terms.txt', [dr.ghs2(rows), dr.ghx(rows, :), dr.ghxx(rows, :)]);"
        "dlmwrite('states.txt', dr.state_var); dlmwrite('seconds.txt', seconds);"
    )
    done = subprocess.run(["octave-cli", "--eval", script], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"Dynare failed: {done.stderr}")
    n = economy.countries
    if np.loadtxt("states.txt", delimiter=",").tolist() != [*range(1, n + 1), *range(n + 2, 2 * n + 2)]:
        raise ValueError("Dynare has ordered the states otherwise than k, then z")
    risk, slopes, curvature = np.split(np.loadtxt("terms.txt", delimiter=",")[: n + 1].T, [1, 2 * n + 1])
    # Dynare's state is yesterday's z. Today's is reached from z / rho with no shock.
    lagged = np.repeat([1, 1 / economy.rho], n)

    def expansion(deviations: Array) -> Array:
        x = deviations * lagged
        halves = (x @ curvature.reshape(2 * n, -1)).reshape(len(x), 2 * n, n + 1)
        return risk / 2 + x @ slopes + np.einsum("qi,qim->qm", x, halves) / 2

    return _policy(economy, logs, expansion), float(np.loadtxt("seconds.txt"))


def _steady_state(economy: Economy) -> Array:
    return np.append(np.ones(economy.countries), economy.steady_lambda)


def _policy(economy: Economy, logs: bool, expansion: Policy) -> Policy:
    """`expansion` takes the states' deviations from the steady state to the relative deviations of k and lambda."""
    n, steady = economy.countries, _steady_state(economy)

    def policy(states: Array) -> Array:
        deviations = expansion(np.hstack([np.log(states[:, :n]) if logs else states[:, :n] - 1, states[:, n:]]))
        mu = np.zeros((len(states), n if economy.irreversible else 0))
        return np.hstack([steady * (np.exp(deviations) if logs else 1 + deviations), mu])

    return policy


def _stable_root(past: Array, present: Array, future: Array) -> Array:
    """The X with roots inside the unit circle for which past + present X + future X² = 0, by cyclic reduction."""
    low, middle, high, reduced = past, present, future, present
    while np.abs(low).max() > 1e-15:
        to_low, to_high = np.hsplit(np.linalg.solve(middle, np.hstack([low, high])), 2)
        reduced, middle = reduced - high @ to_low, middle - high @ to_low - low @ to_high
        low, high = -low @ to_low, -high @ to_high
    return -np.linalg.solve(reduced, past)


def _mod_file(economy: Economy, logs: bool) -> str:
    """Its variables are the relative deviations of k and lambda from the steady state, and z."""
    e, countries = economy, range(1, economy.countries + 1)

    def level(name: str) -> str:
        return f"exp({name})" if logs else f"(1 + {name})"

    lambda_, lambda_next = (f"{e.steady_lambda!r} * {level(name)}" for name in ("l", "l(+1)"))
    equations, surpluses = [], []
    for j, gamma in zip(countries, e.gamma.tolist(), strict=True):
        k, k_next, k_after = (level(f"k{j}{when}") for when in ("(-1)", "", "(+1)"))
        growth, growth_next = f"({k_next} / {k} - 1)", f"({k_after} / {k_next} - 1)"
        equations += [
            f"{lambda_} * (1 + {e.phi} * {growth}) = {e.beta} * {lambda_next} * (exp(z{j}(+1)) * {e.A * e.zeta!r}"
            f" * {k_next}^({e.zeta - 1!r}) + {1 - e.delta!r} + {e.phi / 2} * {growth_next} * ({growth_next} + 2));",
            f"z{j} = {e.rho} * z{j}(-1) + e{j} + e0;",
        ]
        surpluses.append(
            f"exp(z{j}) * {e.A!r} * {k}^{e.zeta} + {k} * ({1 - e.delta!r} - {e.phi / 2} * {growth}^2) - {k_next}"
            f" - {e.A!r} * ({lambda_})^(-{gamma!r})"
        )
    shocks = [f"e{j}" for j in (0, *countries)]
    return "\n".join(
        [
            f"var {' '.join(f'k{j}' for j in countries)} l {' '.join(f'z{j}' for j in countries)};",
            f"varexo {' '.join(shocks)};",
            *("model;", *equations, " + ".join(surpluses) + " = 0;", "end;"),
            *("shocks;", *(f"var {shock}; stderr {e.sigma};" for shock in shocks), "end;"),
            "stoch_simul(order=2, irf=0, nomoments, nofunctions, noprint, nograph);\n",
        ]
    )
