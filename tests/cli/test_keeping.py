"""No good result is lost: not to a failed solve, a full disk or a signal."""

import json
import os
import signal
from pathlib import Path

import pytest
from commands import command, succeeds

import sparsegrid as sg
from sparsegrid import files
from sparsegrid.models import Ramsey
from sparsegrid.solvers import SolveWarning
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.table import Table


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "flags",
    [
        "--level 3 --start-from good.npz --max-iterations 2",
        "--level 3 --max-iterations 2",
        "--accuracy 1e-12 --max-points 30",
        "--level 3 --start-from good.npz --checkpoint good.npz --max-iterations 2",
    ],
)
def test_a_failed_solve_goes_beside_a_good_file(flags):
    succeeds("solve ramsey --level 3 --out good.npz")
    before = Path("good.npz").read_bytes()
    status, _, err = command(f"solve ramsey --set beta=0.9 {flags} --out good.npz")
    assert status == 1 and "good.failed.npz" in err and Path("good.npz").read_bytes() == before
    assert sg.load("good.failed.npz").problem.parameters["beta"] == 0.9
    succeeds("solve ramsey --set beta=0.9 --level 3 --out good.npz")
    assert sg.load("good.npz").problem.parameters["beta"] == 0.9


@pytest.mark.filterwarnings("ignore:the solve did not converge", "ignore:the box is too small")
def test_the_same_in_python_and_an_unfinished_checkpoint_resumes_from_beside():
    Ramsey().solve(level=3, checkpoint="c.npz", verbose=False)
    options = {"level": 3, "start_from": "c.npz", "checkpoint": "c.npz", "verbose": False}
    failed = Ramsey(beta=0.9).solve(max_iterations=2, **options)
    with pytest.warns(SolveWarning, match="c.failed.npz"):
        failed.save("c.npz")
    assert sg.load("c.npz").converged and sg.load("c.unfinished.npz").iterations == 2
    assert Ramsey(beta=0.9).solve(**options).record.history[:2] == failed.record.history
    assert sg.load("c.npz").problem.parameters["beta"] == 0.9 and not Path("c.unfinished.npz").exists()


def test_results_are_printed_if_they_cannot_be_saved(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device")

    succeeds("solve ramsey --level 3 --out s.npz")
    Path("states.csv").write_text("k,z\n4,0\n")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(os, "fsync", full)
    status, out, err = command("solve ramsey --level 3 --quiet --json --out mine.npz")
    assert status == 2 and json.loads(out)["converged"] and "cannot write mine.npz (No space" in err
    for text in ("errors s.npz", "simulate s.npz --periods 3", "evaluate s.npz states.csv"):
        status, out, err = command(f"{text} --out mine.csv")
        assert status == 2 and out == succeeds(text) and "mine.csv" in err
    assert sorted(os.listdir()) == ["s.npz", "states.csv"]


def terminating(function):
    def signalled(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        return function(*arguments, **options)

    return signalled


@pytest.mark.parametrize("checkpoint", ["", "--checkpoint c.npz"])
@pytest.mark.parametrize(
    ("owner", "name", "saved"),
    [(Ramsey, "states", False), (Team, "sweep_share", False), (os, "fsync", True), (Table, "shown", True)],
    ids=["tracing", "sweeping", "saving", "reporting"],
)
def test_sigterm_ends_cleanly_in_every_phase(owner, name, saved, checkpoint, monkeypatch):
    monkeypatch.setattr(owner, name, terminating(getattr(owner, name)))
    assert command(f"solve ramsey --level 3 --out s.npz {checkpoint}")[0] == 143
    assert set(os.listdir()) <= {"s.npz", "c.npz"} and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert any(sg.load(file).converged for file in os.listdir()) == saved


def test_sigterm_between_two_tries_leaves_a_checkpoint_that_resumes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "write", terminating(files.write))
        assert command("solve ramsey --accuracy 1e-6 --checkpoint c.npz")[0] == 143
    assert os.listdir() == ["c.npz"]
    assert json.loads(succeeds("solve ramsey --accuracy 1e-6 --checkpoint c.npz --json"))["accurate"]
