"""The linearized model against finite differences of a sweep, and its parts against dense matrices."""

import numpy as np
import pytest
from exact import Cake, Claim, Growth, Planner
from numpy.testing import assert_allclose

from sparsegrid import Grid, Interpolant, LejaGrid, SmolyakGrid
from sparsegrid.models import IRBC
from sparsegrid.solvers.bellman.system import BellmanSystem
from sparsegrid.solvers.equilibrium.system import EquilibriumSystem
from sparsegrid.solvers.iteration import jacobian, sums
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.iteration.system import Sample

pytestmark = pytest.mark.filterwarnings("ignore::sparsegrid.solvers.SolveWarning")

CASES = {
    "a Markov chain": (Claim(), {"level": 4}),
    "logs": (Growth(), {"level": 3, "degree": 2, "log_scale": ["k", "saving"]}),
    "rotated polynomials": (Growth(), {"level": 4, "basis": "leja", "region": "linear"}),
    "a constraint": (IRBC(irreversible=True), {"level": 3}),
    "expectations": (IRBC(irreversible=True), {"level": 2, "basis": "smolyak", "interpolate": "expectation"}),
    "Bellman": (Planner(periods=None), {"level": 5, "degree": 3}),
    "Bellman, a horizon": (Planner(periods=3), {"level": 5, "degree": 3}),
    "Bellman, logs and a shock": (Cake(), {"level": 3, "degree": 2, "log_scale": ["w", "value", "c"]}),
}


def linearized(case):
    """The Jacobian at a solution; a sweep from that solution plus a change; and a smooth change."""
    model, options = CASES[case]
    solution = model.solve(tol=1e-10, verbose=False, **options)
    problem, kind = solution.problem, BellmanSystem if case.startswith("Bellman") else EquilibriumSystem
    points, system = (
        Points([piece.grid for piece in solution.pieces], problem.space.domain),
        kind(problem, solution.pieces),
    )
    sample = Sample(points.states, points.markov)
    stored = system.updated(sample, system.stored(sample))

    def sweep(change):
        moved = stored.copy()
        moved[:, system.columns] += change
        return kind(problem, points.fit(moved)).updated(sample, stored)[:, system.columns]

    random, places = (
        np.random.default_rng(0),
        (points.states - points.states.mean(axis=0)) / np.ptp(points.states, axis=0),
    )
    phases = random.uniform(0, 6, (len(points.grids), system.width))[points.markov]
    change = np.sin(places @ random.normal(size=(places.shape[1], system.width)) + phases)
    return jacobian.Jacobian.of(system, points, stored), system.read, sweep, change


@pytest.mark.parametrize("case", CASES)
def test_the_slopes_are_those_of_a_sweep(case):
    found, read, sweep, change = linearized(case)
    slopes = (sweep(1e-4 * change) - sweep(-1e-4 * change)) / 2e-4
    assert np.abs(slopes).max() > 0.1
    assert_allclose(found.ahead(change[:, read]), slopes, atol=1e-3 * np.abs(slopes).max())


@pytest.mark.parametrize("limits", [{}, {"_DENSE": 0}, {"_DENSE": 0, "_RESTART": 1}], ids=["dense", "Krylov", "sparse"])
@pytest.mark.parametrize("case", ["a Markov chain", "a constraint", "Bellman"])
def test_each_linear_solver_undoes_one_minus_a_sweep(case, limits, monkeypatch):
    found, _, sweep, change = linearized(case)
    for name, value in limits.items():
        monkeypatch.setattr(jacobian, name, value)
    residual = change - (sweep(1e-4 * change) - sweep(-1e-4 * change)) / 2e-4
    assert_allclose(found.solve(residual, np.ones_like(change), 1e-9), change, atol=1e-2)
    halved = (change + residual) / 2
    assert_allclose(found.discounted(0.5).solve(halved, np.ones_like(change), 1e-9), change, atol=1e-2)


LOWER, UPPER = np.array([-1.0, 0.5, 2.0]), np.array([2.0, 1.5, 2.5])


def adaptive(basis, degree):
    """It lacks some ancestors."""
    grid, random = Grid(LOWER, UPPER, 2, basis, degree), np.random.default_rng(0)
    for _ in range(4):
        grid = grid.refined(random.random(len(grid)) < 0.3, 12, ancestors=False)
    return grid


GRIDS = {
    **{f"{basis} {degree}": adaptive(basis, degree) for basis in ("boundary", "modified") for degree in (1, 2, 3)},
    **{weight: LejaGrid(LOWER, UPPER, 5, weight) for weight in ("uniform", "extended", "normal")},
    "smolyak": SmolyakGrid(LOWER, UPPER, 3),
}


@pytest.mark.parametrize("name", GRIDS)
def test_sums_of_basis_functions_inside_and_outside_the_box(name, monkeypatch):
    grid, random = GRIDS[name], np.random.default_rng(1)
    places, weights = LOWER + (UPPER - LOWER) * random.uniform(-0.2, 1.2, (300, 3)), random.normal(size=(300, 2))
    rows = np.sort(random.choice([0, 1, 2, 5, *range(7, 40)], 300))
    dense = np.zeros((40, len(grid), 2))
    np.add.at(
        dense, rows, Interpolant(grid, np.eye(len(grid)))(places, outside="extrapolate")[:, :, None] * weights[:, None]
    )
    for limits in ({}, {"_ROOM": 1, "_THREADED_FROM": 0, "thread_count": lambda: 3}):
        for limit, value in limits.items():
            monkeypatch.setattr(sums, limit, value)
        entries, found = sums.basis_sums(grid, rows, places, weights), np.zeros_like(dense)
        np.add.at(found, (entries.rows, entries.points), entries.values)
        assert_allclose(found, dense, atol=1e-9)
