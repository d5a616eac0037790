"""Nothing that happens to the cache of compiled models crashes a solve or changes its answer."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from tapes import call, routines, trace

from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.library import find_compiler

pytestmark = pytest.mark.filterwarnings("error")  # the slower evaluator would warn


def tripled():
    return call(routines({"value": Request(trace(lambda v: 3 * v, 2))})["value"], [1, 2]).tolist()


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """An empty cache, and a count of the compiler's runs."""
    log, script = tmp_path / "log", tmp_path / "cc"
    script.write_text(f'#!/bin/sh\necho run >> "{log}"\nexec {" ".join(find_compiler())} "$@"\n')
    script.chmod(0o700)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path / "cache"))
    return lambda: len(log.read_text().split())


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.so", lambda content: content[:5000]),
        ("*.so", lambda content: b""),
        ("*.so", lambda content: content[:4096] + bytes(4096) + content[8192:]),
        ("*.sha256", lambda content: content[:10]),
    ],
)
def test_a_damaged_library_is_compiled_again_once(compilations, monkeypatch, tmp_path, pattern, damage):
    assert tripled() == [[3, 6]]
    copy = shutil.copytree(tmp_path / "cache", tmp_path / "copy")  # the first is loaded, and must stay whole
    [file] = copy.glob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    monkeypatch.setenv("SPARSEGRID_CACHE", str(copy))
    assert tripled() == tripled() == [[3, 6]]
    assert compilations() == 2


def test_of_many_that_start_together_one_compiles(compilations):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: tripled(), range(4))) == [[[3, 6]]] * 4
    assert compilations() == 1


def test_a_full_cache_is_no_obstacle_and_is_left_clean(compilations, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert tripled() == [[3, 6]]
    assert [file for file in (tmp_path / "cache").iterdir() if file.suffix != ".lock"] == []
