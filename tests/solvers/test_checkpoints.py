import errno
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import COMMAND, environment, mpiexec, output_of, run

import sparsegrid as sg
from sparsegrid.models import IRBC, Aiyagari, AmericanOption, CTGrowth, Growth
from sparsegrid.solvers import SolveWarning
from sparsegrid.solvers.iteration.checkpoint import Checkpoint

KINKED = IRBC(irreversible=True)
SOLVE = [*COMMAND, "solve", "irbc", "--set", "irreversible=true", "--checkpoint", "c.npz"]


def start(folder, *more, ranks=None):
    command = [*mpiexec(ranks), *SOLVE, *more]
    process = subprocess.Popen(
        command, cwd=folder, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while (line := process.stderr.readline()) and not line.startswith("iteration"):
        pass
    return process


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (KINKED, {"refine": 1e-2}),
        (Growth(), {"level": 6}),
        (AmericanOption(), {"level": 5}),
        (CTGrowth(), {"level": 6}),
    ],
    ids=["time", "value", "backward", "hjb"],
)
def test_each_solver_resumes_where_it_stopped(model, options, tmp_path):
    whole, path = model.solve(verbose=False, **options), tmp_path / "c.npz"
    with pytest.warns(SolveWarning, match="max_iterations"):
        part = model.solve(verbose=False, checkpoint=path, max_iterations=whole.iterations - 3, **options)
    assert not sg.load(path).converged
    for _ in range(2):  # the second time, it has ended already
        resumed = model.solve(verbose=False, checkpoint=path, **options)
        assert resumed.converged and resumed.record.history[: part.iterations] == part.record.history
        assert_allclose(resumed.policy[0].values[:, 0], whole.policy[0].values[:, 0], atol=5e-5, rtol=0)


def test_an_outer_loop_resumes_with_its_last_price(tmp_path, monkeypatch):
    model, options, saves = Aiyagari(equilibrium=True, sigma=0.2), {"level": 5, "verbose": False}, []
    whole, save = model.solve(**options), Checkpoint.save

    def save_and_die(self, make):
        saves.append(save(self, make))
        if len(saves) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_die)
        model.solve(checkpoint=tmp_path / "c.npz", **options)
    assert not sg.load(tmp_path / "c.npz").converged and sg.load(tmp_path / "c.npz").problem.parameters["r"] != model.r
    assert model.solve(checkpoint=tmp_path / "c.npz", **options).r == pytest.approx(whole.r, abs=1e-5)
    assert sg.load(tmp_path / "c.npz").r == pytest.approx(whole.r, abs=1e-5)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGINT, None), (signal.SIGUSR1, None), (signal.SIGTERM, 2)]
)
def test_a_signal_saves_and_any_number_of_ranks_resumes(number, ranks, tmp_path):
    with start(tmp_path, "--level", "7", "--checkpoint-every", "1000", "--tol", "1e-300", ranks=ranks) as process:
        process.send_signal(number)
        if number == signal.SIGUSR1:
            deadline = time.monotonic() + 30
            while not (tmp_path / "c.npz").exists() and time.monotonic() < deadline:
                time.sleep(0.05)
            assert process.poll() is None
            process.kill()
        status = process.wait(60)
        assert "143" not in process.stderr.read().splitlines()  # a status that is no plain int gets printed
    if ranks is None:  # a launcher has its own
        assert status == {signal.SIGUSR1: -9}.get(number, 128 + number)
    assert not sg.load(tmp_path / "c.npz").converged
    done = run(
        [*SOLVE, "--level", "7", "--tol", "1e-3"], tmp_path, None if ranks else 3 if number == signal.SIGTERM else None
    )
    assert "converged:" in output_of(done) and "resuming from c.npz" in done.stderr


def test_twenty_kills_at_random_moments_lose_nothing(tmp_path):
    options, rng, counts = ["--level", "5", "--no-accelerate", "--checkpoint-every", "0"], np.random.default_rng(0), [0]
    for _ in range(20):
        with start(tmp_path, *options, "--tol", "1e-300") as process:
            time.sleep(rng.uniform(0.02, 0.15))
            process.kill()
        counts.append(sg.load(tmp_path / "c.npz").iterations if (tmp_path / "c.npz").exists() else 0)
    assert counts == sorted(counts) and counts[-1] > 20
    output_of(run([*SOLVE, *options, "--tol", "1e-9", "--max-iterations", "9999"], tmp_path))
    whole = KINKED.solve(level=5, tol=1e-9, accelerate=False, verbose=False)
    assert_allclose(sg.load(tmp_path / "c.npz").policy[0].values, whole.policy[0].values, atol=1e-7, rtol=0)


def test_a_full_disk_costs_neither_the_last_checkpoint_nor_the_solve(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "c.npz"
    KINKED.solve(level=3, checkpoint=path, tol=1e-3, verbose=False)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(SolveWarning, match="could not be saved.*No space left"):
        assert KINKED.solve(level=3, checkpoint=path, checkpoint_every=0, verbose=False).converged
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_another_solve_is_refused_and_kept(tmp_path):
    class Edited(IRBC):
        def expected(self, s, x):
            return {"payoff": 1.001 * super().expected(s, x)["payoff"]}

    Edited.__name__, path = "IRBC", tmp_path / "c.npz"
    IRBC().solve(level=3, checkpoint=path, verbose=False)
    before = path.read_bytes()
    for model, options, difference in (
        (IRBC(beta=0.98), {}, "its beta is 0.99, not 0.98"),
        (IRBC(), {"level": 4}, "its level is 3, not 4"),
        (Growth(), {}, "its model is IRBC, not Growth"),
        (Edited(), {}, r"expected\(\) changed"),
    ):
        with pytest.raises(ValueError, match=difference):
            model.solve(checkpoint=path, **{"level": 3} | options)
    assert path.read_bytes() == before
