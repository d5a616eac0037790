"""Run the IRBC codes that the method's authors have published, from a folder that holds clones of them.

    github.com/SparseGridsForDynamicEcon/SparseGrids_in_econ_handbook   Brumm, Krause, Schaab and Scheidegger
    github.com/SparseGridsForDynamicEcon/HDMR                           Eftekhari and Scheidegger (2022), called DDSG

Both stand on Tasmanian and SciPy. Each is given the paper's quadrature rule, which is cheaper than its default, and
which we use too. Their own reports of errors are left out, and so do not count as time.
"""

import re
import runpy
import shutil
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from irbc_errors import Array, Economy, Policy
from scipy.optimize import root

HANDBOOK, DDSG = "SparseGrids_in_econ_handbook/IRBC_model", "HDMR"
_TOLERANCE = 1e-4  # the handbook's, on the root of the mean squared change


def handbook(economy: Economy, clones: Path, level: int, refinements: int) -> tuple[Policy, int]:
    """Runs its main script on a copy in the present folder, with only its settings changed."""
    shutil.copytree(clones / HANDBOOK, ".", dirs_exist_ok=True)
    kind = "non-smooth" if economy.irreversible else "smooth"
    _set("parameters.py", typeIRBC=kind, typeInt="monomials_2d", nCountries=economy.countries, maxiter=3000)
    _set("parameters.py", betta=economy.beta, zeta=economy.zeta, delta=economy.delta, kappa=economy.phi)
    _set("parameters.py", rhoZ=economy.rho, sigE=economy.sigma, savefreq=10**6)
    _set("setup_asg.py", gridDepth=level - 1, maxRef=refinements)
    reports = sys.modules["postprocessing"] = ModuleType("postprocessing")
    vars(reports).update(dict.fromkeys(["errors_sim", "errors_ss", "plot_policies"], lambda *_: None))
    sys.path.insert(0, ".")
    sys.argv = ["mainASG.py"]
    grid = runpy.run_path("mainASG.py")["grid1"]
    return _policy(economy, grid.evaluateBatch), grid.getNumPoints()


def ddsg(economy: Economy, clones: Path, level: int, order: int) -> tuple[Policy, int]:
    """Time iteration as in its tutorial: first on a small sparse grid, and then on the decomposition of this order."""
    sys.path.insert(0, str(clones / DDSG))
    from DDSG import DDSG as Interpolant
    from IRBC import IRBC

    n, domain = economy.countries, economy.box.T
    model = IRBC(n, "non-smooth" if economy.irreversible else "smooth")
    model.set_parameters(0.25, 1, economy.beta, economy.zeta, economy.delta, economy.rho, economy.sigma, economy.phi)
    model.gamma = 1 / economy.gamma  # its demand has the power -1 / gamma, where the paper's has -gamma
    model.integral_nodes = economy.sigma * np.sqrt(n + 1) * np.vstack([np.eye(n + 1), -np.eye(n + 1)])
    model.num_integral_nodes, model.integral_weights = 2 * n + 2, np.full(2 * n + 2, 1 / (2 * n + 2))

    def built(values: Policy, level: int, order: int) -> Any:
        made = Interpolant()
        made.init(values, d=2 * n, m=model.grid_dof)
        made.set_grid(domain=domain, l_max=level - 1, eps_sg=1e-3)
        if order:
            made.set_decomposition(domain.mean(axis=1)[None], k_max=order, eps_rho=1e-6, eps_eta=1e-6)
        made.build()
        return made

    def guess(states: Array) -> Array:
        slack = -economy.delta * states[:, : n if economy.irreversible else 0]
        return np.hstack([states[:, :n], np.full((len(states), 1), economy.steady_lambda), slack])

    def solved(states: Array) -> Array:
        pairs = zip(states, last.eval(states), strict=True)
        return np.array([root(model.system_of_equations, x, args=(state, last), tol=1e-6).x for state, x in pairs])

    last, sample = built(guess, 2, 0), np.random.default_rng(0).uniform(*economy.box, (1000, 2 * n))
    for stage in ((2, 0), (level, order)):
        change = np.inf
        while change >= _TOLERANCE:
            new = built(solved, *stage)
            last, change = new, np.sqrt(np.mean((new.eval(sample) - last.eval(sample)) ** 2))
    return _policy(economy, last.eval), last.num_grid_points


def _set(name: str, **settings: Any) -> None:
    text = Path(name).read_text()
    for setting, value in settings.items():
        text, count = re.subn(rf"^{setting} *=.*", f"{setting} = {value!r}", text, flags=re.MULTILINE)
        if count != 1:
            raise ValueError(f"{name} sets {setting} {count} times; this script expects once")
    Path(name).write_text(text)


def _policy(economy: Economy, interpolant: Policy) -> Policy:
    """Tasmanian's hats fall to zero outside the box, which would spoil the errors. So this extends them linearly."""
    lower, upper = economy.box + np.array([[1e-12], [-1e-12]])

    def policy(states: Array) -> Array:
        inside = states.clip(lower, upper)
        values = interpolant(inside)
        if (outside := (inside != states).any(axis=1)).any():
            values[outside] = 2 * values[outside] - interpolant((2 * inside - states)[outside].clip(lower, upper))
        multipliers = values[:, economy.countries + 1 :]  # a negative one stands for the constraint's slack
        np.maximum(multipliers, 0, out=multipliers)
        return values

    return policy
