"""This process's GPU: whether there is one, which one it is, and its context."""

import os
import subprocess
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparsegrid.cache import alone, cache_path, read_whole, store
from sparsegrid.gpu.source import read_source

Device = Literal["cpu", "gpu", "auto"]

# "auto" takes the GPU from this many queries, and this many queries times surpluses: some milliseconds on the CPU,
# against tens of microseconds for a launch and its copies. They are estimates, not measured on a GPU.
AUTO_QUERIES, AUTO_WORK = 1 << 10, 1 << 27
# A rank's number on its compute node, as each launcher gives it. Slurm's is last, since mpiexec's ranks inherit it.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)


class GpuFailure(ValueError):
    """The GPU cannot do this work, which the CPU may."""


class Memory(int):
    """The address of memory on the device. Any thread may drop it."""

    device: "Gpu"

    def __del__(self) -> None:
        self.device.release(int(self))


class Gpu:
    """A device, with the kernel that evaluates interpolants."""

    def __init__(self, rank_on_node: int) -> None:
        try:
            from pycuda import compiler, driver
        except ImportError as error:
            raise ValueError(f"PyCUDA cannot be imported ({error}); run `pip install pycuda`") from None
        self.driver, self._compiler, self.process, self._lock = driver, compiler, os.getpid(), threading.RLock()
        # PyCUDA frees what is dropped only in a thread where the context is current. So it is all held here.
        self._allocations: dict[int, Any] = {}
        self._released: list[int] = []
        self._module = cache(driver.module_from_buffer)
        try:
            driver.init()
            if not driver.Device.count():
                raise ValueError("CUDA sees no device; check `nvidia-smi` and CUDA_VISIBLE_DEVICES")
            device = driver.Device(rank_on_node % driver.Device.count())
            self.name, self._context = device.name(), device.retain_primary_context()
            self._architecture = "sm_{}{}".format(*device.compute_capability())
            with self.current():
                self.kernel = self.kernels(kernel_source())("evaluate")
                self.streams = [driver.Stream(), driver.Stream()]
        except (driver.Error, GpuFailure, OSError) as error:
            cause = " ".join(str(error).split())[:300]
            raise ValueError(f"CUDA did not start ({cause}); it needs an NVIDIA GPU, its driver, and nvcc") from None
        self.buffers: list[Any] = []  # kept from one call to the next

    @contextmanager
    def current(self) -> Iterator[None]:
        """Any thread may use the device inside, one at a time."""
        with self._lock:
            self._context.push()
            try:
                self._free_released()
                yield
            finally:
                self._free_released()
                self.driver.Context.pop()

    def release(self, address: int) -> None:
        """Free it now or, if another thread is using the device, leave it to that one."""
        self._released.append(address)
        if self.process == os.getpid() and self._lock.acquire(blocking=False):
            try:
                with suppress(self.driver.Error), self.current():  # as Python exits, CUDA may have ended
                    pass
            finally:
                self._lock.release()

    def _free_released(self) -> None:
        while self._released:
            self._allocations.pop(self._released.pop(), None)

    def kernels(self, source: str) -> Callable[[str], Any]:
        """Gives the source's kernels by name. The device must be current, here and below.

        PyCUDA's own cache has no lock, so that ranks which start together could load half a file. Ours is used instead.
        """
        path = cache_path(f"{self._architecture}{_toolkit()}{self._compiler.DEFAULT_NVCC_FLAGS}{source}", ".cubin")
        try:
            if (binary := read_whole(path)) is None:
                with alone(path):
                    binary = read_whole(path) or self._compiled(source, path)  # another process may have been first
            return cache(self._module(binary).get_function)
        except (self.driver.Error, OSError) as error:
            cause = " ".join(str(error).split())[:300]
            raise GpuFailure(f'the code for the GPU did not compile or load ({cause}); use device="cpu"') from None

    def _compiled(self, source: str, path: Path) -> bytes:
        binary = self._compiler.compile(source, no_extern_c=True, arch=self._architecture, cache_dir=False)
        store(path, binary)
        return binary

    def allocate(self, size: int) -> Memory:
        try:
            allocation = self.driver.mem_alloc(max(size, 8))
        except self.driver.MemoryError:
            free = self.driver.mem_get_info()[0]
            raise GpuFailure(f'the GPU needs {size:,} more bytes, and has {free:,} free; use device="cpu"') from None
        memory = Memory(allocation)
        memory.device, self._allocations[int(memory)] = self, allocation
        return memory

    def upload(self, array: NDArray[Any]) -> Memory:
        allocation = self.allocate(array.nbytes)
        if array.size:
            self.driver.memcpy_htod(allocation, np.ascontiguousarray(array))
            self.driver.Context.synchronize()  # from pageable memory, the copy may return before it has landed
        return allocation


_gpu: Gpu | str | None = None  # text says why there is none
_rank_on_node = 0
_starting = threading.Lock()


def bind(rank_on_node: int) -> None:
    """The ranks of a compute node take its GPUs in turn. This number counts only if the launcher gives none."""
    global _rank_on_node
    _rank_on_node = rank_on_node


def gpu() -> Gpu:
    """Started on first use. A ValueError says what is missing."""
    global _gpu
    if _gpu is None:
        with _starting:
            try:
                given = (int(text) for name in _LOCAL_RANKS if (text := os.environ.get(name, "")).isdecimal())
                _gpu = _gpu or Gpu(next(given, _rank_on_node))
            except ValueError as error:
                _gpu = str(error)
    if isinstance(_gpu, str):
        raise ValueError(f"there is no GPU to use: {_gpu}")
    if _gpu.process != os.getpid():
        raise ValueError(
            "this process was forked after its parent used the GPU, and CUDA does not survive that; "
            'it must be spawned, as by multiprocessing.get_context("spawn")'
        )
    return _gpu


def wants_gpu(device: str, queries: int, surpluses: int) -> bool:
    if device not in ("cpu", "gpu", "auto"):
        raise ValueError(f"device is {device!r}; choose 'cpu', 'gpu' or 'auto'")
    if device == "cpu" or (device == "auto" and (queries < AUTO_QUERIES or queries * surpluses < AUTO_WORK)):
        return False
    try:
        gpu()
    except ValueError:
        if device == "gpu":
            raise
        return False
    return True


@contextmanager
def forgiving(device: str) -> Iterator[None]:
    """Under "auto", a failure of the GPU only ends the block, and the caller goes on with the CPU."""
    try:
        yield
    except GpuFailure as failure:
        if device != "auto":
            raise
        warnings.warn(f"{str(failure).rpartition(';')[0]}; the CPU does this work", RuntimeWarning, stacklevel=4)


def _toolkit() -> str:
    """What nvcc says of itself, and the flags that it takes from the environment."""
    flags = [os.environ.get(f"NVCC_{name}") for name in ("PREPEND_FLAGS", "APPEND_FLAGS", "CCBIN")]
    with suppress(OSError):
        return f"{subprocess.run(['nvcc', '--version'], capture_output=True).stdout!r}{flags}"
    return ""


@cache
def kernel_source() -> str:
    return read_source(Path(__file__).with_name("evaluate.cu"))
