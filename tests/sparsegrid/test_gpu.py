"""The grid's kernels, on a GPU or else on the host shim, and the Python side against a double of PyCUDA."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from brute_force import FAMILIES, random_grid
from numpy.testing import assert_allclose
from processes import FAKE_CUDA, output_of, run_script

import sparsegrid as sg
from sparsegrid.gpu import device, evaluation


def agree(f, rng, count=21):
    margin = 0.1 * (f.grid.upper - f.grid.lower)
    x = rng.uniform(f.grid.lower - margin, f.grid.upper + margin, (count, f.grid.dimensions))
    x[:2] = f.grid.lower, f.grid.upper
    for outside in ("extrapolate", "clip"):
        expected = f(x, outside=outside)
        assert_allclose(f(x, outside=outside, device="gpu"), expected, atol=1e-12 * max(np.abs(expected).max(), 1))


@pytest.mark.parametrize(("basis", "degree"), FAMILIES)
def test_the_kernel_agrees_with_the_cpu_on_grids_with_holes(basis, degree, any_gpu):
    rng = np.random.default_rng(degree)
    for dimensions, outputs in ((1, 1), (3, 5), (5, 40)):
        grid = random_grid(rng, basis, degree, dimensions)
        agree(grid.fit(rng.normal(size=(len(grid), outputs))), rng)


@pytest.mark.parametrize("outputs", [1, 2, 16, 17, 33, 130])
def test_any_number_of_outputs_on_both_kinds_of_grid(outputs, any_gpu):
    rng = np.random.default_rng(outputs)
    for grid in (sg.Grid([0, 1, 2], 4, level=5), sg.SmolyakGrid([0, 1, 2], 4, level=[4, 2, 3])):
        agree(grid.fit(rng.normal(size=(len(grid), outputs))), rng)


@pytest.mark.parametrize("weight", ["uniform", "normal"])
def test_the_kernel_agrees_with_the_cpu_on_leja_grids(weight, any_gpu):
    rng = np.random.default_rng(0)
    grid = sg.LejaGrid([0, 1, 2], 4, [4, 2, 3], weight)
    grid = grid.grown(rng.random(len(grid)) < 0.5)
    agree(grid.fit(rng.normal(size=(len(grid), 5))), rng)


def test_a_new_fit_uploads_only_its_surpluses_and_a_new_call_nothing(fake_gpu):
    grid = sg.Grid([0, 0], [1, 1], level=4)
    grid.fit(grid.points)([0.3, 0.4], device="gpu")
    fake_gpu.log.clear()
    f = grid.fit(2 * grid.points)
    for _ in range(2):
        assert_allclose(f([0.3, 0.4], device="gpu"), [0.6, 0.8])
    assert [size for kind, size in fake_gpu.log if kind == "upload"] == [f.surpluses.nbytes]
    assert f(np.zeros((0, 2)), device="gpu").shape == (0, 2)


def test_chunks_fit_the_memory_and_overlap_on_two_streams(fake_gpu, monkeypatch):
    grid = sg.Grid([0, 0], [1, 1], level=3)
    f, x = grid.fit(grid.points.sum(axis=1)), np.random.default_rng(0).random((500, 2))
    used = sum(allocation.bytes.size for allocation in fake_gpu._allocations)
    monkeypatch.setattr(fake_gpu, "memory", used + 8000)
    assert_allclose(f(x, device="gpu"), x.sum(axis=1))
    events = [(kind, stream) for kind, stream in fake_gpu.log if kind != "upload"]
    assert [kind for kind, _ in events[:8]] == [*["launch"] * 4, "wait", "launch", "launch", "wait"]
    assert events[0][1] is events[4][1] is not events[2][1]
    with pytest.raises(ValueError, match="the GPU needs"):
        sg.Grid([0, 0], [1, 1], level=16).fit(lambda x: x)([0.5, 0.5], device="gpu")


def test_auto_picks_by_the_size_of_the_batch(fake_gpu, monkeypatch):
    f = sg.Grid([0], [1]).fit(lambda x: x[:, 0])
    monkeypatch.setattr(device, "AUTO_WORK", 1)
    for count, launches in ((device.AUTO_QUERIES - 1, 0), (device.AUTO_QUERIES, 2)):
        assert_allclose(f(np.full((count, 1), 0.3), device="auto"), 0.3)
        assert sum(kind == "launch" for kind, _ in fake_gpu.log) == launches


def test_auto_starts_cuda_only_once_the_work_has_paid_for_that(fake_gpu, fake_driver, monkeypatch):
    f, x, starts = sg.Grid([0], [1], level=4).fit(lambda x: x), np.full((2000, 1), 0.3), []
    for name, value in {"AUTO_WORK": 1, "AUTO_START": 20_000, "_forgone": 0, "_gpu": None}.items():
        monkeypatch.setattr(device, name, value)
    monkeypatch.setattr(device, "thread_count", lambda: 1)
    monkeypatch.setattr(device.Gpu, "__init__", lambda self, _: starts.append(vars(self).update(vars(fake_driver))))
    for expected in (0, 0, 1, 1):  # a call is 8,000 multiply-adds
        assert_allclose(f(x, device="auto"), 0.3)
        assert len(starts) == expected


def test_without_a_gpu_it_says_what_is_missing(tmp_path):
    script = """
        import numpy as np, sparsegrid as sg
        from sparsegrid.gpu import device
        device.AUTO_WORK = device.AUTO_START = 1
        f = sg.Grid([0], [1], level=8).fit(lambda x: x[:, 0])
        assert f(np.full((5000, 1), 0.5), device="auto")[0] == 0.5
        f([0.5], device="gpu")
    """
    done = run_script(script, tmp_path, PYTHONPATH=FAKE_CUDA, FAKE_GPUS=0)
    assert "there is no GPU to use: CUDA did not start (cuInit failed" in done.stderr


def test_cuda_starts_late_and_never_in_a_forked_child(tmp_path, fake_driver):
    script = """
        import os, sys, numpy as np, sparsegrid as sg
        from sparsegrid.gpu import device
        device.AUTO_WORK = device.AUTO_START = 1
        f = sg.Grid([0], [1], level=8).fit(lambda x: x[:, 0])
        f(np.full((5000, 1), 0.5))
        assert not {"pycuda", "mpi4py", "casadi"} & set(sys.modules)
        f([0.5], device="gpu")
        if os.fork() == 0:
            print(f(np.full((5000, 1), 0.5), device="auto")[0], flush=True)
            f([0.5], device="gpu")
        os.wait()
    """
    done = run_script(script, tmp_path, PYTHONPATH=FAKE_CUDA)
    assert output_of(done) == "0.5\n" and "must be spawned" in done.stderr


def test_ranks_that_start_together_compile_once_and_never_load_half_a_file(fake_gpu, monkeypatch, tmp_path):
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path))
    rank = device.gpu()

    def start(_):
        fake_gpu.Context().push()
        return rank.kernels(device.kernel_source())("tabulate")

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(start, range(4)))
        assert sum(kind == "compile" for kind, _ in fake_gpu.log) == 1
        [file] = tmp_path.glob("*.cubin")
        file.write_bytes(file.read_bytes()[:1000])
        assert all(pool.map(start, range(4)))
        assert sum(kind == "compile" for kind, _ in fake_gpu.log) == 2


def test_memory_that_another_thread_drops_is_freed(fake_gpu):
    def used():
        return sum(allocation.bytes.size for allocation in fake_gpu._allocations)

    sg.Grid([0], [1]).fit(lambda x: x)([0.5], device="gpu")
    gc.collect()
    before, held = used(), [sg.Grid([0, 0], [1, 1], level=6).fit(lambda x: x)]
    held[0]([0.5, 0.5], device="gpu")
    assert used() > before
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (held.clear(), gc.collect())).result()
    assert used() == before and not fake_gpu.leaked


def test_another_nvcc_compiles_again(fake_gpu, monkeypatch, tmp_path):
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for version, compilations in (("13.0", 1), ("12.4", 2), ("13.0", 2)):
        (tmp_path / "nvcc").write_text(f"#!/bin/sh\necho release {version}\n")
        (tmp_path / "nvcc").chmod(0o700)
        with device.gpu().current():
            device.gpu().kernels(device.kernel_source())
        assert sum(kind == "compile" for kind, _ in fake_gpu.log) == compilations


def test_auto_takes_the_cpu_when_the_gpu_is_full(fake_gpu, monkeypatch):
    monkeypatch.setattr(fake_gpu, "memory", 0)
    monkeypatch.setattr(device, "AUTO_WORK", 1)
    with pytest.warns(RuntimeWarning, match="the GPU needs .* the CPU does this work"):
        assert_allclose(sg.Grid([0], [1]).fit(lambda x: x)(np.full((2000, 1), 0.3), device="auto"), 0.3)


def test_a_batch_of_many_chunks(any_gpu, monkeypatch):
    monkeypatch.setattr(evaluation, "_SMALLEST_CHUNK", 1)
    rng = np.random.default_rng(0)
    for grid in (random_grid(rng, "modified", 2, 5), sg.LejaGrid([0] * 5, 1, 4)):
        agree(grid.fit(rng.normal(size=(len(grid), 40))), rng, count=1001)
    assert any_gpu.count("tabulate") == 16
