"""The expectation kernel, on the CPU and on the GPU's host shim, against sums over the nodes in plain NumPy."""

import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import output_of, run
from scipy import special

import sparsegrid as sg
from sparsegrid.solvers import EquilibriumModel, GaussHermite, MarkovChain, Monomial, Normal, State, Unknown
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.expectation.gpu import kernel
from sparsegrid.solvers.specification.domain import Domain, Frame
from sparsegrid.solvers.tracing.operations import SPECIAL

CALM, SHOCKED = 7, 3  # states: with ten, even hats are taken in blocks
MATRIX, LEVELS = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0, 1]]), np.array([0.9, 1.0, 1.2])
GRIDS = {
    "hats": lambda box: sg.Grid(*box, level=3),
    "cubics": lambda box: sg.Grid(*box, level=4, basis="modified", degree=3),
    "interior": lambda box: sg.Grid(*box, level=2, basis="interior"),
    "smolyak": lambda box: sg.SmolyakGrid(*box, level=3),
    "leja": lambda box: sg.LejaGrid(*box, level=4, weight="normal"),
}


@dataclass(frozen=True)
class Drifting(EquilibriumModel):
    def states(self):
        return {"k": State(-1, 1, size=CALM), "z": State(-1, 1, size=SHOCKED)}

    def shocks(self):
        return {"own": Normal(0.1, size=SHOCKED), "common": Normal(0.05)}

    def markov(self):
        return MarkovChain(MATRIX, a=LEVELS)

    def quadrature(self):
        return Monomial()

    def unknowns(self, s):
        return {"x": Unknown(0, lower=-0.3, size=CALM)}

    def transition(self, s, x, e):
        return {"k": 0.5 * s.k + 0.5 * x.x, "z": 0.8 * s.z + e.own + e.common}

    def expected(self, s, x, s0, x0, e):
        return {"y": s.a * np.exp(0.3 * x.x) * (1 + 0.1 * s.z[0] * s.k + e.common) + 0.1 * s0.z[1] * x0.x}

    def equations(self, s, x, E):
        return {"x": 2 * x.x + E.y - 1 + s.k}


def by_hand(domain, policy, rule, states, markov, x):
    total = np.zeros_like(x)
    for following, piece in enumerate(policy):
        for shock, weight in zip(*rule, strict=True):
            k, z = 0.5 * states[:, :CALM] + 0.5 * x, 0.8 * states[:, CALM:] + shock[:SHOCKED] + shock[SHOCKED]
            tomorrow = piece(domain.coordinates(np.hstack([k, z])))
            y = LEVELS[following] * np.exp(0.3 * tomorrow) * (1 + 0.1 * z[:, :1] * k + shock[SHOCKED])
            total += weight * MATRIX[markov, following, None] * (y + 0.1 * states[:, CALM + 1, None] * x)
    return total


def rotated(random):
    """Each own shock moves one coordinate, as along principal axes."""
    matrix = np.eye(CALM + SHOCKED)
    matrix[:, :CALM] += 0.3 * random.normal(size=(CALM + SHOCKED, CALM))
    return Domain.around(Frame(0.1 * random.normal(size=len(matrix)), 3 * matrix), np.full(len(matrix), np.nan))


def case(name, turned, count=37):
    random, specification = np.random.default_rng(0), Drifting()._specify()
    if turned:
        specification = replace(specification, space=replace(specification.space, domain=rotated(random)))
    problem = EquilibriumProblem(specification)
    grid = GRIDS[name](problem.space.domain.box)
    mixing = random.normal(size=(3, CALM + SHOCKED, CALM)) / (grid.upper - grid.lower)[:, None]
    policy = [grid.fit(np.sin(grid.points @ each / 2)) for each in mixing]
    states, markov = random.uniform(-0.9, 0.9, (count, CALM + SHOCKED)), random.integers(3, size=count)
    states[::4, 2:] = 0  # where most hats vanish
    return problem, policy, states, markov, random.uniform(-0.3, 0.5, (count, CALM))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_expectations_are_the_sums_over_the_nodes_whatever_shares_their_block(name, turned):
    problem, policy, *queries = case(name, turned)
    expectation = problem.point_solver(policy).expectation
    for rule in (problem.space.shocks.rule, problem.space.shocks.with_quadrature(GaussHermite(2)).rule):
        expectation.set_rule(rule)
        together = expectation(*queries)
        assert_allclose(together, by_hand(problem.space.domain, policy, rule, *queries), rtol=1e-12)
        for rows in (slice(0, 1), slice(3, 5), slice(5, 10), slice(None, None, -3)):
            assert (expectation(*(part[rows] for part in queries)) == together[rows]).all()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", ["hats", "leja"])
def test_points_are_solved_whatever_shares_their_block(name, turned):
    problem, policy, states, markov, start = case(name, turned)
    solver = problem.point_solver(policy)
    x, rates = solver.solve(states, markov, start)
    expected = by_hand(problem.space.domain, policy, problem.space.shocks.rule, states, markov, x)
    assert np.abs(np.minimum(2 * x + expected - 1 + states[:, :CALM], x + 0.3)).max() < 1e-10
    assert (x == -0.3).any() and np.isfinite(rates).all()
    assert (solver.solve(states[::-5], markov[::-5], start[::-5])[0] == x[::-5]).all()
    nudged = np.where(x > -0.29, x + 1e-4, x)  # one step comes back only if the Jacobian at the centre is right
    back = solver.solve(states, markov, nudged, rates=np.full(len(x), 1e-9), error=1e-3)[0]
    assert np.median(np.abs(back - x).max(axis=1)) < 1e-6


@pytest.mark.parametrize(
    ("name", "turned"), [("hats", False), ("cubics", False), ("interior", False), ("smolyak", True), ("leja", True)]
)
def test_the_gpu_takes_the_same_expectations_in_batches_of_any_size(name, turned, fake_gpu, monkeypatch):
    problem, policy, *queries = case(name, turned)
    expectation = problem.point_solver(policy).expectation
    monkeypatch.setattr(kernel, "MOST_BYTES", 40_000)
    for rule in (problem.space.shocks.rule, problem.space.shocks.with_quadrature(GaussHermite(2)).rule):
        expectation.set_rule(rule)
        assert_allclose(expectation(*queries, "gpu"), by_hand(problem.space.domain, policy, rule, *queries), rtol=1e-11)
    assert sum(kind == "download" for kind, _ in fake_gpu.log) > 4


def test_only_queries_and_results_cross(fake_gpu):
    problem, policy, states, markov, x = case("hats", False)
    expectation = problem.point_solver(policy).expectation
    expectation(states, markov, x, "gpu")
    fake_gpu.log.clear()
    expected = expectation(states, markov, x, "gpu")
    crossed = {way: sum(size for kind, size in fake_gpu.log if kind == way) for way in ("upload", "download")}
    assert crossed == {"upload": states.nbytes + x.nbytes + 16 * len(x), "download": expected.nbytes}


@pytest.mark.parametrize(("name", "turned"), [("hats", False), ("leja", True)])
def test_the_gpu_solves_the_easy_points_itself_and_leaves_the_others(name, turned, fake_gpu):
    problem, policy, states, markov, start = case(name, turned)
    solver = problem.point_solver(policy)
    x = solver.solve(states, markov, start)[0]
    assert_allclose(solver.solve(states, markov, start, device="gpu")[0], x, atol=1e-10)
    far, rates = np.array(start), np.ones(len(x))
    solver._gpu.solve_all(states, markov, far, rates, 1e-11, solver.units)
    assert np.isnan(rates).any()  # those that must step onto a bound
    nudged, rates = np.where(x > -0.29, x + 1e-4, x), np.full(len(x), 1e-9)
    solver._gpu.solve_all(states, markov, nudged, rates, 1e-3, solver.units)
    assert np.isfinite(rates).all() and np.median(np.abs(nudged - x).max(axis=1)) < 1e-6


@dataclass(frozen=True)
class Special(EquilibriumModel):
    def states(self):
        return {"z": State(0.1, 0.9)}

    def unknowns(self, s):
        return {"x": Unknown(0)}

    def transition(self, s, x, e):
        return {"z": s.z}

    def expected(self, s, x):
        return {"y": np.array(special_values(s.z))}

    def equations(self, s, x, E):
        return {"x": x.x - E.y[0]}


def special_values(z):
    within = [getattr(special, name)(z) for name in SPECIAL]
    beyond = [getattr(special, name)(-7 * z) for name in SPECIAL if name not in ("erfinv", "ndtri", "logit")]
    return [*within, *beyond, z % 0.3, np.logaddexp(z, 1), np.where(z > 0.5, z**1.5, np.arctan2(z, 2))]


def special_expectation():
    problem = EquilibriumProblem.traced(Special())
    return problem.point_solver([sg.Grid([0.1], [0.9]).fit(lambda z: z)]).expectation


def test_the_gpu_has_scipys_special_functions(fake_gpu):
    z = np.random.default_rng(0).uniform(0.1, 0.9, (50, 1))
    found = special_expectation()(z, np.zeros(50, int), z, "gpu")
    assert_allclose(found, np.hstack(special_values(z)), rtol=1e-11)


@pytest.mark.skipif(shutil.which("nvcc") is None, reason="there is no nvcc")
def test_nvidias_compiler_takes_what_the_host_shim_ran(fake_gpu, tmp_path):
    problem, policy, *_ = case("leja", True)
    for source in (problem.point_solver(policy)._gpu.kernel.source, special_expectation()._gpu.source):
        (tmp_path / "kernel.cu").write_text(source)
        done = run(["nvcc", "--cubin", "-arch=sm_80", "kernel.cu"], tmp_path)
        assert output_of(done) + done.stderr == ""  # PyCUDA would pass a warning on to the user
