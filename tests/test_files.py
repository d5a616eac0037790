"""Saved files: those of each released version open, and damaged ones are named."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsegrid as sg
from sparsegrid import files
from sparsegrid.models import Ramsey

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*.npz")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_what_a_release_saved_still_opens(path):
    """Never rewrite these files: add a folder for a new version."""
    saved, expected = sg.load(path), json.loads((path.parent / "expected.json").read_text())[path.stem]
    if isinstance(saved, sg.Refinement):
        assert saved.needed.tolist() == expected["needed"]
        saved = saved.interpolant
    assert_allclose(saved(expected["at"]), expected["values"], rtol=1e-11, atol=1e-13)
    if "resolved" in expected:
        assert saved.converged and saved.summary()["parameters"] == expected["parameters"]
        assert_allclose(saved.resolve(expected["at"]), expected["resolved"], rtol=1e-3, atol=1e-3)
        assert np.isfinite(saved.simulate(3).outputs).all()


@pytest.fixture(scope="module")
def solution():
    return Ramsey().solve(level=4, verbose=False)


def test_a_solution_comes_back_whole(solution, tmp_path):
    solution.save(tmp_path / "s.npz")
    back = sg.load(tmp_path / "s.npz")
    assert back.summary() == solution.summary()
    assert_array_equal(back.errors(samples=50).values, solution.errors(samples=50).values)
    with np.load(tmp_path / "s.npz", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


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
