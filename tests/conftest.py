import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from processes import FAKE_CUDA

from sparsegrid.gpu import device
from sparsegrid.gpu.launch import Kernels


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout. It is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is not here")
    return folder


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """Compile models afresh, once for the whole run, and leave the user's own cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARSEGRID_CACHE", str(tmp_path_factory.mktemp("compiled")))
        yield


@pytest.fixture(scope="session")
def reference(shared):
    """The cases of one model, from the reference data."""

    def cases(file, model):
        found = [case for case in json.loads((shared / "data" / file).read_text())["cases"] if case["model"] == model]
        assert found
        return found

    return cases


@pytest.fixture(scope="session")
def fake_driver(compile_cache):
    if shutil.which("c++") is None:
        pytest.skip("the GPU kernel's host shim needs a C++ compiler")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FAKE_CUDA)
        for name in ("pycuda", "pycuda.driver", "pycuda.compiler"):
            patch.delitem(sys.modules, name, raising=False)
        patch.setattr(device, "_gpu", None)
        started = device.gpu()
        for name in ("pycuda", "pycuda.driver", "pycuda.compiler"):
            del sys.modules[name]
    return started


@pytest.fixture
def fake_gpu(fake_driver, monkeypatch):
    """The double's driver, with the package's GPU running on the host shim. No memory is spare, or used again."""
    monkeypatch.setattr(device, "_gpu", fake_driver)
    monkeypatch.setattr(device, "rounded_up", lambda size: size)
    monkeypatch.setattr(device, "KEPT_BYTES", 0)
    fake_driver.buffers.clear()
    fake_driver.driver.log.clear()
    return fake_driver.driver


@pytest.fixture(scope="session")
def real_device(compile_cache):
    """None if this machine has no GPU."""
    with suppress(ValueError):
        return device.Gpu(0)


@pytest.fixture
def any_gpu(real_device, request, monkeypatch):
    """The package's GPU is the real one if there is one, and else the host shim. It gives the kernels launched."""
    if real_device is None:
        request.getfixturevalue("fake_gpu")
    else:
        monkeypatch.setattr(device, "_gpu", real_device)
    launched, start = [], Kernels._start
    monkeypatch.setattr(Kernels, "_start", lambda self, name, *rest: (launched.append(name), start(self, name, *rest)))
    return launched
