"""The solvers' kernels, on a GPU or else on the host shim, against plain NumPy and the CPU."""

import re
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from drifting import CALM, by_hand, case
from numpy.testing import assert_allclose
from processes import FAKE_CUDA, output_of, run, run_script
from scipy import special
from scipy.sparse import bsr_array

import sparsegrid as sg
from sparsegrid.fused.product import product
from sparsegrid.gpu import device
from sparsegrid.gpu.arrays import Array
from sparsegrid.gpu.offload import solving_on
from sparsegrid.models import IRBC, AmericanOption, Ramsey, RamseyPlanner
from sparsegrid.solvers import (
    EquilibriumModel,
    GaussHermite,
    MarkovChain,
    Monomial,
    Normal,
    SolveWarning,
    State,
    Unknown,
)
from sparsegrid.solvers.equilibrium.gpu import newton
from sparsegrid.solvers.equilibrium.points import PointSolver
from sparsegrid.solvers.equilibrium.post_decision import PostDecision
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.system import EquilibriumSystem
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.gpu import paths
from sparsegrid.solvers.iteration import anderson, sums
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.tracing.gpu import program, strands
from sparsegrid.solvers.tracing.operations import OPERATIONS, SPECIAL
from sparsegrid.solvers.tracing.traced import Recorder


def left_to_the_cpu(monkeypatch, kind):
    """The number of rows in each call."""
    counts, on_cpu = [], kind._on_cpu
    monkeypatch.setattr(
        kind, "_on_cpu", lambda self, rows, *rest: counts.append(len(rows)) or on_cpu(self, rows, *rest)
    )
    return counts


def interpreted(tape, x):
    with device.gpu().current():
        return program.Program(tape, tape.constants)({"x": Array.of(x)}, len(x))[0].fetch()[:, 0]


@pytest.fixture
def eager(monkeypatch):
    """Under "auto", every job goes to the GPU."""
    for name in ("AUTO_WORK", "AUTO_QUERIES"):
        monkeypatch.setattr(device, name, 0)


@pytest.mark.skipif(shutil.which("nvcc") is None, reason="there is no nvcc")
@pytest.mark.parametrize("source", [device.kernel_source, program.solver_source])
def test_nvidias_compiler_takes_the_kernels_with_little_local_memory(source, tmp_path):
    (tmp_path / "kernel.cu").write_text(source())
    done = run(["nvcc", "--cubin", "-arch=sm_80", "-Xptxas=-v", "kernel.cu"], tmp_path)
    assert "warning" not in output_of(done) + done.stderr  # PyCUDA would pass it on to the user
    assert max(map(int, re.findall(r"(\d+) bytes (?:spill|stack|cumulative)", done.stderr))) <= 256


def test_the_interpreter_has_every_operation(any_gpu):
    recorder, x = Recorder({"x": 2}), np.random.default_rng(0).uniform(-3, 3, (200, 2))
    x[:100] = np.round(x[:100] / 3, 1)
    found = [recorder.apply(name, *recorder.input("x")[: each.operands]) for name, each in OPERATIONS.items()]
    tape = recorder.finish({"value": [*found, 2, 0.5, recorder.input("x")[1]]})
    x = x[np.abs(x[:, 0]) % 1 != 0]  # at their poles, SciPy's functions differ from C's
    assert_allclose(interpreted(tape, x), tape.evaluate(x=x)["value"], rtol=1e-10, atol=1e-15)
    assert_allclose(interpreted(tape, x)[:, list(OPERATIONS).index(SPECIAL[0])], special.erf(x[:, 0]))


@pytest.mark.parametrize("shared", [False, True])
def test_a_long_tape_is_cut_into_strands_or_has_its_slots_in_memory(shared, any_gpu, monkeypatch):
    def function(x):
        y = np.exp(x) * 0.5 + x * x
        return y / np.sum(y, axis=-1, keepdims=True) if shared else y

    monkeypatch.setattr(program, "_MOST_THREADS", 100)
    recorder, x = Recorder({"x": 150}), np.random.default_rng(0).normal(size=(130, 150))
    tape = recorder.finish({"value": function(recorder.input("x"))})
    assert_allclose(interpreted(tape, x), function(x), rtol=1e-13)
    found = program._strands[tape]
    assert found.slots > 150 if shared else found.slots < 5 < len(found.first)


@pytest.mark.parametrize(
    ("name", "turned"), [("hats", False), ("cubics", True), ("interior", False), ("smolyak", False), ("leja", True)]
)
def test_expectations_are_the_sums_over_the_nodes_in_batches_of_any_size(name, turned, any_gpu, monkeypatch):
    problem, policy, *queries = case(name, turned)
    expectation, left = problem.point_solver(policy).expectation, left_to_the_cpu(monkeypatch, Expectation)
    monkeypatch.setattr(device, "MOST_BYTES", 100_000)
    for rule in (problem.space.shocks.rule, problem.space.shocks.with_quadrature(GaussHermite(2)).rule):
        expectation.set_rule(rule)
        assert_allclose(expectation(*queries, "gpu"), by_hand(problem.space.domain, policy, rule, *queries), rtol=1e-11)
    assert any_gpu.count("find_shifts") > 3 and not left


@dataclass(frozen=True)
class Contagious(EquilibriumModel):
    """In a corner of the box, one state's shock moves the other too. Its branches would hide a NaN."""

    def states(self):
        return {"z": State(-1, 1, size=2)}

    def shocks(self):
        return {"e": Normal(0.1, size=2)}

    def quadrature(self):
        return Monomial()

    def unknowns(self, s):
        return {"x": Unknown(0)}

    def transition(self, s, x, e):
        return {"z": 0.5 * s.z + e.e + np.where(s.z > 0.9, e.e[::-1], 0)}

    def expected(self, s, x):
        return {"y": np.where(x.x > -9, x.x, 0)}

    def equations(self, s, x, E):
        return {"x": x.x - np.where(E.y > -9, E.y, 0)}


def test_a_query_whose_nodes_leave_their_axes_goes_to_the_cpu(any_gpu, monkeypatch):
    policy = [sg.LejaGrid([-1, -1], 1, 3).fit(lambda z: z[:, :1] * z[:, 1:])]
    solver = EquilibriumProblem.traced(Contagious()).point_solver(policy)
    z, markov, left = np.full((40, 2), 0.2), np.zeros(40, int), left_to_the_cpu(monkeypatch, Expectation)
    z[1, 0] = 1
    with solving_on("gpu"):
        x, expected = solver.solve(z, markov, z[:, :1])[0], solver.expectation(z, markov, z[:, :1])
        stepped = solver.stepped(z, markov, z[:, :1], np.ones((1, 1, 1)))
    for found in (x, expected, stepped):
        assert_allclose(found[:, 0], z.prod(axis=1) / 4 + 0.01 * (z[:, 0] > 0.9))
    assert left == [1]


def test_only_queries_and_results_cross(fake_gpu):
    problem, policy, states, markov, x = case("hats", False)
    expectation = problem.point_solver(policy).expectation
    expectation(states, markov, x, "gpu")
    fake_gpu.log.clear()
    expected = expectation(states, markov, x, "gpu")
    crossed = {way: sum(size for kind, size in fake_gpu.log if kind == way) for way in ("upload", "download")}
    assert crossed["download"] == expected.nbytes and crossed["upload"] < 1.5 * (states.nbytes + x.nbytes)


@pytest.mark.parametrize(("name", "turned"), [("hats", False), ("leja", True)])
def test_points_are_solved_on_and_off_their_bounds(name, turned, any_gpu, monkeypatch):
    problem, policy, states, markov, start = case(name, turned)
    solver, left = problem.point_solver(policy), left_to_the_cpu(monkeypatch, PointSolver)
    with solving_on("gpu"):
        x, rates = solver.solve(states, markov, start)
        nudged = np.where(x > -0.29, x + 1e-4, x)  # one step comes back only if the Jacobian at the centre is right
        back = solver.solve(states, markov, nudged, rates=np.full(len(x), 1e-9), error=1e-3)[0]
    expected = by_hand(problem.space.domain, policy, problem.space.shocks.rule, states, markov, x)
    assert np.abs(np.minimum(2 * x + expected - 1 + states[:, :CALM], x + 0.3)).max() < 1e-10
    assert (x == -0.3).any() and np.isfinite(rates).all() and not left
    assert np.median(np.abs(back - x).max(axis=1)) < 1e-6


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("name", "turned"), [("cubics", False), ("interior", False), ("leja", True)])
def test_steps_and_jacobians_are_the_cpus(name, turned, exact, any_gpu, monkeypatch):
    if not exact:  # as in a large model, the CPU interprets its routines
        monkeypatch.setattr("sparsegrid.solvers.tracing.compiler._LONGEST_COMPILED", 0)
    problem, policy, *queries = case(name, turned, count=9)
    solver, found = problem.point_solver(policy), []
    solver._exact, expected = exact, solver.expectation(*queries)
    for where in ("cpu", "gpu"):
        with solving_on(where):
            jacobians = np.empty((9, CALM, CALM))
            found.append(np.dstack([solver.newton_steps(*queries, expected, jacobians), jacobians]))
    assert_allclose(*found, atol=1e-11)
    assert "advance" in any_gpu


def test_steps_by_given_jacobians_are_the_cpus_on_and_off_the_bounds(any_gpu, monkeypatch):
    problem, policy, states, markov, x = case("leja", True, count=60)
    states[::2, :CALM], solver = -0.9 + 0.1 * states[::2, :CALM], problem.point_solver(policy)
    jacobians = solver.jacobians(states[:3], np.arange(3), x[:3])[1]
    on_cpu = solver.stepped(states, markov, x := x - 0.02, jacobians)
    monkeypatch.setattr(solver, "_stepped_on_cpu", None)
    with solving_on("gpu"):
        assert_allclose(solver.stepped(states, markov, x, jacobians), on_cpu, atol=1e-12)
    assert 10 < (on_cpu == -0.3).any(axis=1).sum() < 50


@pytest.mark.parametrize(("name", "turned"), [("cubics", False), ("leja", True)])
def test_paths_are_the_cpus(name, turned, any_gpu, monkeypatch):
    problem, policy, states, *_ = case(name, turned, count=3)
    random = np.random.default_rng(0)
    drawn = states, problem.space.chain.draw(random, 3, 7), problem.draw_shocks(random, (3, 7))
    on_cpu = problem.simulate(policy, *drawn)
    for module, name, value in ((paths, "LEAST_WORK", 0), (paths, "_PERIODS", 4), (strands, "_SHORTEST", 1)):
        monkeypatch.setattr(module, name, value)
    with solving_on("gpu"):
        on_gpu = problem.simulate(policy, *drawn)
    assert_allclose(np.dstack([on_gpu.states, on_gpu.outputs]), np.dstack([on_cpu.states, on_cpu.outputs]), atol=1e-11)
    assert any_gpu.count("follow") == 2


def test_a_large_product_goes_to_the_gpu_and_a_small_one_does_not(any_gpu):
    random = np.random.default_rng(0)
    rows, matrix = random.normal(size=(3, 7, 90)).clip(0), random.normal(size=(90, 75))
    with solving_on("gpu"):
        assert_allclose(product(rows, matrix), rows @ matrix, atol=1e-13)
        assert_allclose(product(rows, matrix[:, :5]), rows @ matrix[:, :5], atol=1e-13)
    assert any_gpu.count("multiply") == 1


@dataclass(frozen=True)
class Dense(EquilibriumModel):
    """A linear system whose rows must be exchanged. At z = 0 it is singular."""

    size: int = 1

    @property
    def matrix(self):
        random, shape = np.random.default_rng(0), (self.size, self.size)
        return random.normal(size=shape) * (random.random(shape) < 0.1) + random.permutation(np.eye(self.size))

    def states(self):
        return {"z": State(1, 2)}

    def unknowns(self, s):
        return {"x": Unknown(1, size=self.size)}

    def transition(self, s, x, e):
        return {"z": s.z}

    def expected(self, s, x):
        return {"y": x.x[0]}

    def equations(self, s, x, E):
        return {"x": s.z * (self.matrix @ x.x) - 1}


@pytest.mark.parametrize("size", [2, 8, 41])
def test_a_block_of_threads_solves_a_dense_system(size, any_gpu, monkeypatch):
    monkeypatch.setattr("sparsegrid.gpu.launch.THREADS", 32)  # fewer than the unknowns
    model, z = Dense(size), np.array([[1.0], [0.0], [1.5]])
    solver = EquilibriumProblem.traced(model).point_solver([sg.Grid([1], [2]).fit(lambda z: z * np.ones(size))])
    exact, left = np.linalg.solve(model.matrix, np.ones(size)) / z[::2], left_to_the_cpu(monkeypatch, PointSolver)
    with solving_on("gpu"):
        x, rates = solver.solve(z, np.zeros(3, int), 1.1 * exact[[0, 0, 1]])
    assert_allclose(x[::2], exact, rtol=1e-10)
    assert np.isnan(rates).tolist() == [False, True, False] and left == [1]


@dataclass(frozen=True)
class Switching(IRBC):
    """With a Markov chain, capital in logs, and an expectation that uses the shocks."""

    def states(self):
        return super().states() | {"k": State(0.8, 1.2, size=self.countries, scale="log")}

    def markov(self):
        return MarkovChain([[0.9, 0.1], [0, 1]], taste=[1, 1.001])

    def expected(self, s, x, s0, x0, e):
        return {"payoff": super().expected(s, x)["payoff"] * s.taste * (1 + 0.1 * e.common)}


@pytest.mark.parametrize(("kind", "steps"), [(IRBC, 24), (Switching, 3)])
def test_interpolated_expectations_are_the_cpus(kind, steps, any_gpu, monkeypatch):
    options = {"level": 2, "interpolate": "expectation", "max_iterations": 3, "verbose": False}
    with pytest.warns(SolveWarning):
        solution = kind(irreversible=True).solve(**options)
    system = EquilibriumSystem(solution.problem, solution.pieces)
    states = solution.problem.space.domain.draw(np.random.default_rng(0), 11)
    sample, found = Sample(states, np.arange(11) % len(solution.pieces)), []
    monkeypatch.setattr(newton, "_MOST_STEPS", steps)  # with few, some nodes are left to the CPU
    monkeypatch.setattr(device, "MOST_BYTES", 200_000)
    left = left_to_the_cpu(monkeypatch, PointSolver)
    for where in ("cpu", "gpu"):
        left.clear()
        with solving_on(where):
            stored = system.updated(sample, system.stored(sample))
            found.append(np.hstack([stored, solution.problem.expectations(solution.pieces, *sample, stored[:, :5])]))
        monkeypatch.setattr(PostDecision, "expectations", None)
    assert_allclose(*found, rtol=1e-9, atol=1e-10)
    assert bool(left) == (steps == 3) and (found[0][:, 3:5] > 0).any()


def test_a_large_sparse_matrix_stays_on_the_gpu(any_gpu, monkeypatch):
    random = np.random.default_rng(0)
    dense = np.kron(random.random((9, 7)) < 0.4, np.ones((3, 2))) * random.normal(size=(27, 14))
    monkeypatch.setattr(sums, "LARGE", 1)
    times = sums.multiplier(bsr_array(dense, blocksize=(3, 2)))
    with solving_on("gpu"):
        for vector in random.normal(size=(2, 14)):
            assert_allclose(times(vector), dense @ vector, atol=1e-14)
    assert any_gpu.count("multiply_blocks") == 2


def accelerated(steps):
    """The errors of the iterates of a slow linear map, whose fixed point is 1."""
    rates, values = np.linspace(0.5, 0.99, 35 * 3).reshape(35, 3), np.zeros((35, 3))
    method = anderson.Anderson(values.shape, np.array([1.0, 2.0, 0.5]), 2, Team())
    return np.array([values := method.advance(values, 1 + rates * (values - 1)) for _ in range(steps)]) - 1


def test_andersons_steps_are_the_cpus(any_gpu, monkeypatch):
    monkeypatch.setattr(anderson, "FEWEST_ON_GPU", 0)
    on_cpu = accelerated(30)
    with solving_on("gpu"):
        assert_allclose(accelerated(30), on_cpu, atol=1e-5)
    assert any_gpu.count("interpret") == 30 and np.abs(on_cpu[-1]).max() < 0.01


@pytest.mark.parametrize("launches", range(40, 47))
def test_andersons_method_goes_on_without_the_history_that_the_gpu_lost(launches, fake_gpu, eager, monkeypatch):
    monkeypatch.setattr(anderson, "FEWEST_ON_GPU", 0)
    monkeypatch.setattr(fake_gpu, "launches_left", launches)
    with solving_on("auto"), pytest.warns(RuntimeWarning, match="the GPU failed"):
        assert np.abs(accelerated(45)[-1]).max() < 0.01


@pytest.mark.parametrize("model", [Ramsey(), RamseyPlanner(), AmericanOption(assets=1, dates=2)], ids=type)
def test_auto_takes_the_cpu_when_the_kernels_do_not_compile(model, fake_gpu, eager, monkeypatch, tmp_path):
    def nvcc(*_, **__):
        raise fake_gpu.Error("nvcc compilation of kernel.cu failed")

    on_cpu = model.solve(level=3, verbose=False)
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path))
    monkeypatch.setattr(device.gpu()._compiler, "compile", nvcc)
    monkeypatch.setattr(device.gpu(), "kernels_of", device.gpu()._kernels_of)
    with pytest.warns(RuntimeWarning, match="kernel.cu failed.*the CPU does this work") as warned:
        solution = model.solve(level=3, device="auto", verbose=False)
    assert_allclose(solution.policy[0].values, on_cpu.policy[0].values, rtol=1e-5, atol=1e-9)
    assert len(warned) == 1
    with pytest.raises(ValueError, match=r'kernel.cu failed.*use device="cpu"'):
        model.solve(level=3, device="gpu", verbose=False)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.6, 0.99])
def test_auto_keeps_the_solve_whenever_the_gpu_fails(share, fake_gpu, eager, monkeypatch):
    def solve():
        return IRBC(countries=2).solve(level=3, tol=1e-9, device="auto", verbose=False).policy[0].values

    monkeypatch.setattr(fake_gpu, "is_thorough", False)
    monkeypatch.setattr(anderson, "FEWEST_ON_GPU", 0)
    whole = solve()
    monkeypatch.setattr(fake_gpu, "launches_left", share * sum(kind == "launch" for kind, _ in fake_gpu.log))
    with pytest.warns(RuntimeWarning, match="the GPU failed .*launch failure.* the CPU does this work"):
        assert_allclose(solve(), whole, atol=1e-7)


def test_a_search_in_many_states_finds_the_cpus_solution_and_verdict(any_gpu, request, real_device, monkeypatch):
    if real_device is None:
        monkeypatch.setattr(request.getfixturevalue("fake_gpu"), "is_thorough", False)
    ours, theirs = (IRBC(countries=6).solve(device=where, verbose=False) for where in ("cpu", "gpu"))
    states = ours.simulate(50).states
    assert_allclose(theirs(states), ours(states), rtol=1e-7)
    assert_allclose(theirs.record.verdict.error, ours.record.verdict.error, rtol=0.5)  # rounding turns its random draws
    assert theirs.accurate and {"step_freely", "advance"} <= set(any_gpu)


def test_ranks_keep_in_step_when_one_loses_its_gpu(fake_driver, tmp_path):
    script = """
        import warnings
        from mpi4py import MPI
        from pycuda import driver
        from sparsegrid.gpu import device
        from sparsegrid.models import IRBC
        from sparsegrid.solvers.iteration import anderson
        device.AUTO_WORK = device.AUTO_QUERIES = device.AUTO_START = anderson.FEWEST_ON_GPU = driver.is_thorough = 0
        driver.launches_left = 1500 if MPI.COMM_WORLD.rank else float("inf")
        with warnings.catch_warnings(record=True) as warned:
            both = [IRBC().solve(level=3, tol=1e-9, device=where, verbose=False) for where in ("auto", "cpu")]
        assert both[0].converged and abs(both[0].policy[0].values - both[1].policy[0].values).max() < 1e-7
        assert sum("the GPU failed" in str(each.message) for each in warned) == both[0].rank
    """
    output_of(run_script(script, tmp_path, 2, PYTHONPATH=FAKE_CUDA))


def test_a_second_model_compiles_nothing_for_the_gpu(fake_gpu):
    Ramsey().solve(level=2, device="gpu", verbose=False)
    fake_gpu.log.clear()
    assert IRBC(countries=2).solve(level=2, device="gpu", verbose=False).converged
    assert {kind for kind, _ in fake_gpu.log} == {"upload", "launch", "download"}
