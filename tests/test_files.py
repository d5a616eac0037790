"""Saved files: those of each released version open, and damaged ones are named."""

import json
import pickle
import runpy
import shutil
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsegrid as sg
from sparsegrid import files, models
from sparsegrid.models import IRBC, OLG, AmericanOption, CTGrowth, Growth, Ramsey

STORED = Path(__file__).parent / "stored"
CHECKPOINTED = runpy.run_path(str(STORED / "make.py"))["CHECKPOINTED"]


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*.npz")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_what_a_release_saved_still_opens(path):
    """Never rewrite these files: add a folder for a new version."""
    saved, expected = sg.load(path), json.loads((path.parent / "expected.json").read_text())[path.stem]
    if isinstance(saved, sg.Refinement):
        assert saved.needed.tolist() == expected["needed"]
        saved = saved.interpolant
    rounding = 1e-7 if path.stem == "expectation" else 1e-11  # its outputs come from Newton's method
    assert_allclose(saved(expected["at"]), expected["values"], rtol=rounding, atol=rounding / 100)
    if "resolved" in expected:
        assert saved.converged and saved.summary()["parameters"] == expected["parameters"]
        assert saved.accurate is expected.get("accurate")
        assert_allclose(saved.resolve(expected["at"]), expected["resolved"], rtol=1e-3, atol=1e-3)
        assert np.isfinite(saved.simulate(3).outputs).all() and saved.errors("box", samples=20).mean < 0


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/checkpoints/*.npz")), ids=lambda p: f"{p.parts[-3]}/{p.stem}")
def test_a_checkpoint_of_a_release_resumes(path, tmp_path):
    (model, options), copy = CHECKPOINTED[path.stem], shutil.copy(path, tmp_path)
    part, whole = sg.load(path), model.solve(verbose=False, **options)
    resumed = model.solve(checkpoint=copy, verbose=False, **options)
    assert resumed.converged and not part.converged and resumed.accurate is (None if "level" in options else True)
    if "level" not in options:  # the work that was saved is its first try
        first = part.tries[0] if part.tries else part
        assert sg.load(copy).tries[0].record.history[0] == first.record.history[0]
    elif not path.match("v1/*/backward.npz"):  # this one begins again
        assert resumed.record.history[: part.iterations] == part.record.history
    points = whole.problem.space.declared_box.draw(np.random.default_rng(0), 50)
    assert_allclose(resumed(points)[:, 0], whole(points)[:, 0], rtol=1e-4, atol=1e-6 if "level" in options else 2e-4)


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/automatic*.npz")), ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_a_verdict_of_version_2_is_marked_as_the_error_of_one_period(path, tmp_path):
    sg.load(path).save(tmp_path / "again.npz")
    for verdict in (sg.load(path).record.verdict, sg.load(tmp_path / "again.npz").record.verdict):
        assert verdict.is_true_error == (path.parent.name != "v2") != ("of one period" in verdict.describe())


@pytest.mark.parametrize(
    "name", ["v1/markov", "v1/bellman", "v1/hjb", "v2/automatic", "v2/automatic_value", "v2/automatic_hjb"]
)
def test_an_old_file_can_be_judged(name):
    """The verdict is its worst variable's, and so at least about the mean error of the first output."""
    old = sg.load(STORED / f"{name}.npz")
    verdict, model = old.judge(), getattr(models, old.problem.model_name)(**old.problem.parameters)
    assert verdict.is_true_error and 0 < verdict.error < 1
    better = model.solve(accuracy=max(verdict.error / 10, 1e-7), effort=0.1, verbose=False)
    at = old.problem.space.declared_box.draw(np.random.default_rng(0), 200)
    assert np.abs(old(at) - better(at))[:, 0].mean() < 3 * verdict.error * np.abs(better(at)[:, 0]).max()


@pytest.fixture(scope="module")
def solution():
    return Ramsey().solve(level=4, verbose=False)


def everything_from(solution):
    """What each call gives, as plain numbers."""
    space, last = solution.problem.space, len(solution.problem.space.chain) - 1
    at, shock = space.domain.draw(np.random.default_rng(0), 5), (*space.shocks.variables.names, "markov_state")[0]
    yield from (solution(at, last), solution.resolve(at, last), *solution.derived(at, last).values())
    yield from (solution.policy[last](at), solution.policy[last].grid.points, solution.policy[last].values)
    yield from (solution.errors("box", samples=20, resolve=resolve).values for resolve in (False, True))
    yield from solution.simulate(3, paths=2).variables.values()
    yield from solution.impulse_response(shock, periods=1, paths=3, burn_in=1).columns.values()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Ramsey(), {"level": 4}),
        (Ramsey(), {"accuracy": 1e-3}),
        (Ramsey(), {"level": 4, "basis": "leja", "region": "linear", "log_scale": ["k", "k_next"]}),
        (IRBC(irreversible=True), {"level": 3, "basis": "smolyak", "interpolate": "expectation"}),
        (OLG(ages=3), {"refine": 1e-2}),
        (Growth(sectors=1), {"level": 4, "basis": "smolyak"}),
        (AmericanOption(assets=1, dates=3), {"level": 4}),
        (CTGrowth(), {"level": 4}),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else type(each).__name__,
)
def test_a_solution_comes_back_whole(model, options, tmp_path):
    fresh = model.solve(verbose=False, **options)
    fresh.save(tmp_path / "s.npz")
    right = list(everything_from(fresh))
    for back in (sg.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(fresh))):
        assert (back.summary(), back.options, back._repr_html_()) == (
            fresh.summary(),
            fresh.options,
            fresh._repr_html_(),
        )
        for found, expected in zip(everything_from(back), right, strict=True):
            assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
    assert model.solve(start_from=tmp_path / "s.npz", verbose=False, **options).converged
    with np.load(tmp_path / "s.npz", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


@pytest.mark.parametrize(
    ("where", "edit", "cause"),
    [
        ("tape.transition.steps", lambda steps: np.vstack([steps[:-1], [-1, 0, 0]]), "equations are damaged"),
        ("shocks.probabilities", lambda p: 2 * p, "probabilities sum to 2"),
        ("shocks.normal_weights", lambda weights: weights * np.nan, "must be finite"),
        ("policy.0.upper", lambda upper: 2 * upper, "covers another box"),
        ("space.upper", lambda upper: 2 * upper, "two different boxes"),
        ("policy.0.surpluses", lambda surpluses: np.tile(surpluses, 2), "2 states and 2 outputs"),
        ("problem/tapes/derived/outputs/0/1", lambda steps: steps[:-1], "derived variables"),
        ("problem/settings", lambda settings: settings | {"horizon": 2}, "periods need 2"),
        ("problem/version", lambda _: 1, "version does not fit"),
        ("problem/tapes", lambda tapes: {name: tapes[name] for name in tapes if name != "errors"}, "'errors'"),
        ("policy", lambda pieces: 2 * pieces, "lists 2 interpolants"),
        ("record/converged", str, "converged is a str"),
        ("record/failed_states", lambda _: [[3.0, 0.0]], "marked as converged"),
        ("record/options/tol", lambda tol: -tol, "tol=-1e-06"),
    ],
)
def test_a_file_whose_parts_disagree_is_refused_with_the_cause(solution, where, edit, cause, tmp_path):
    solution.save(tmp_path / "s.npz")
    kind, metadata, arrays = files.read(tmp_path / "s.npz")
    *keys, last = (int(key) if key.isdigit() else key for key in where.split("/"))
    holder = arrays if where in arrays else reduce(getitem, keys, metadata)
    holder[last] = edit(holder[last])
    files.write(tmp_path / "s.npz", kind, metadata, arrays)
    with pytest.raises(ValueError, match=cause):
        sg.load(tmp_path / "s.npz")


def test_what_an_outer_loop_found_keeps_its_type(tmp_path):
    class Looped(Ramsey):
        def outer_loop(self, solve):
            solve(self)
            return {"law": np.eye(2), "prices": [1.0, 2.0], "gap": np.inf}

    Looped().solve(level=2, verbose=False).save(tmp_path / "s.npz")
    back = sg.load(tmp_path / "s.npz")
    assert (back.law.trace(), back.prices, back.gap) == (2, [1.0, 2.0], np.inf)


def test_any_cut_or_flipped_byte_is_refused_or_harmless(solution, tmp_path):
    path, rng = tmp_path / "s.npz", np.random.default_rng(0)
    solution.save(path)
    whole = path.read_bytes()
    for size in rng.integers(len(whole), size=40):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            sg.load(path)
    for place in rng.integers(len(whole), size=200):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            back = sg.load(path)
        except ValueError as error:
            assert "\n" not in str(error)
        else:
            assert_array_equal(back([3, 0]), solution([3, 0]))


def test_opening_a_file_runs_no_code(solution, tmp_path):
    path = tmp_path / "s.npz"
    solution.save(path)
    kind, metadata, arrays = files.read(path)
    metadata["problem"]["tapes"]["expected"]["operations"][0] = "system"
    files.write(tmp_path / "edited.npz", kind, metadata, arrays)
    with pytest.raises(ValueError, match="equations are damaged"):
        sg.load(tmp_path / "edited.npz")
    with zipfile.ZipFile(path, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        sg.load(path)


def test_a_newer_version_asks_for_an_upgrade(solution, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "VERSION", files.VERSION + 1)
        solution.save(tmp_path / "s.npz")
    with pytest.raises(ValueError, match="upgrade"):
        sg.load(tmp_path / "s.npz")
