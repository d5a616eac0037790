"""This process's GPU: whether there is one, which one it is, and its context."""

import os
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparsegrid.cache import alone, cache_path, read_whole, store
from sparsegrid.gpu.launch import GpuFailure, Kernels, read_source
from sparsegrid.threads import thread_count

Device = Literal["cpu", "gpu", "auto"]

# "auto" takes the GPU for a job of this many queries, and this many multiply-adds for each of the CPU's threads: some
# milliseconds, against a few for its launches and copies. It starts CUDA once such jobs have cost the CPU about as much
# as that will: some seconds. These are estimates, not measured on a GPU.
AUTO_QUERIES, AUTO_WORK, AUTO_START = 1 << 10, 1 << 25, 1 << 33
MOST_BYTES = 1 << 33  # of one job's scratch, which also takes no more than a quarter of the free memory
KEPT_BYTES = 2 * MOST_BYTES  # of what jobs have dropped, for the next ones
# A rank's number on its compute node, as each launcher gives it. Slurm's is last, since mpiexec's ranks inherit it.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)


class Memory(int):
    """The address of memory on the device. Any thread may drop it."""

    device: "Gpu"

    def __del__(self) -> None:
        self.device.release(int(self))


class Gpu:
    """A device, with the kernels of evaluate.cu as its `algebra`."""

    def __init__(self, rank_on_node: int) -> None:
        try:
            from pycuda import compiler, driver
        except ImportError as error:
            raise ValueError(f"PyCUDA cannot be imported ({error}); run `pip install pycuda`") from None
        self.driver, self._compiler, self.process, self._lock = driver, compiler, os.getpid(), threading.RLock()
        # PyCUDA frees what is dropped only in a thread where the context is current. So it is all held here.
        self._allocations: dict[int, tuple[Any, int]] = {}  # with their sizes
        self._released: list[int] = []
        self._kept: dict[int, list[Any]] = {}  # by size
        self._kept_bytes = self._depth = 0
        self._module, self.kernels_of = cache(driver.module_from_buffer), cache(self._kernels_of)
        try:
            driver.init()
            if not driver.Device.count():
                raise ValueError("CUDA sees no device; check `nvidia-smi` and CUDA_VISIBLE_DEVICES")
            device = driver.Device(rank_on_node % driver.Device.count())
            self.name, self._context = device.name(), device.retain_primary_context()
            self._architecture = "sm_{}{}".format(*device.compute_capability())
            with self.current():
                self.algebra = self._kernels_of(kernel_source())
                self.streams = [driver.Stream(), driver.Stream()]
        except (driver.Error, GpuFailure, OSError) as error:
            needs = "it needs an NVIDIA GPU, its driver, and nvcc"
            raise ValueError(f"CUDA did not start ({_cause(error)}); {needs}") from None
        self.buffers: list[Any] = []  # page-locked, and kept from one call to the next

    @contextmanager
    def current(self) -> Iterator[None]:
        """Any thread may use the device inside, one at a time. An error of CUDA's comes out as a GpuFailure."""
        with self._lock:
            try:
                self._context.push()
                self._depth += 1
                try:
                    yield
                finally:
                    self._depth -= 1
                    self._take_back(KEPT_BYTES if self._depth or _keepers else 0)
                    self.driver.Context.pop()
            except self.driver.Error as error:
                raise GpuFailure(f'the GPU failed ({_cause(error)}); use device="cpu"') from None

    def release(self, address: int | None = None) -> None:
        """Free it now or, if the device is in use, leave it to that user."""
        if address is not None:
            self._released.append(address)
        if not self._depth and self.process == os.getpid() and self._lock.acquire(blocking=False):
            try:
                with suppress(GpuFailure), self.current():  # as Python exits, CUDA may have ended
                    pass
            finally:
                self._lock.release()

    def _take_back(self, most: int) -> None:
        """Keep what has been dropped, since CUDA is slow to free and allocate. If that is too much, free it all."""
        while self._released:
            allocation, size = self._allocations.pop(self._released.pop())
            self._kept.setdefault(size, []).append(allocation)
            self._kept_bytes += size
        if self._kept_bytes > most:
            self._kept, self._kept_bytes = {}, 0

    def _kernels_of(self, source: str) -> Kernels:
        return Kernels(source, self.kernels(source))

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
            cause = _cause(error)
            raise GpuFailure(f'the code for the GPU did not compile or load ({cause}); use device="cpu"') from None

    def _compiled(self, source: str, path: Path) -> bytes:
        binary = self._compiler.compile(source, no_extern_c=True, arch=self._architecture, cache_dir=False)
        store(path, binary)
        return binary

    def allocate(self, size: int) -> Memory:
        size = rounded_up(max(int(size), 8))
        self._take_back(KEPT_BYTES)
        if self._kept.get(size):
            allocation, self._kept_bytes = self._kept[size].pop(), self._kept_bytes - size
        else:
            allocation = self._new(size)
        memory = Memory(allocation)
        memory.device, self._allocations[int(memory)] = self, (allocation, size)
        return memory

    def _new(self, size: int) -> Any:
        for most in (KEPT_BYTES, 0):
            self._take_back(most)
            with suppress(self.driver.MemoryError):
                return self.driver.mem_alloc(size)
        free = self.driver.mem_get_info()[0]
        raise GpuFailure(f'the GPU needs {size:,} more bytes, and has {free:,} free; use device="cpu"')

    def rows_that_fit(self, floats: int) -> int:
        """If each needs so many floats of scratch. At least one."""
        free = self.driver.mem_get_info()[0] + self._kept_bytes
        return max(int(min(MOST_BYTES, free // 4) // (8 * max(floats, 1))), 1)

    def upload(self, array: NDArray[Any]) -> Memory:
        allocation = self.allocate(array.nbytes)
        if array.size:
            self.driver.memcpy_htod(allocation, np.ascontiguousarray(array))
            self.driver.Context.synchronize()  # from pageable memory, the copy may return before it has landed
        return allocation


_gpu: Gpu | str | None = None  # text says why there is none
_rank_on_node = 0
_starting = threading.Lock()
_keepers: list[None] = []  # one for each solve under way
_forgone = 0.0  # the work that "auto" has left to each of the CPU's threads, so as not to start CUDA


def rounded_up(size: int) -> int:
    """By at most a quarter, so that a job finds the memory of an earlier one that was about as large."""
    step = 1 << max(size.bit_length() - 3, 3)
    return -(-size // step) * step


@contextmanager
def keeping_memory() -> Iterator[None]:
    """Inside, what one job has dropped is kept for the next."""
    _keepers.append(None)
    try:
        yield
    finally:
        _keepers.pop()
        if isinstance(_gpu, Gpu):
            _gpu.release()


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


def wants_gpu(device: str, queries: int, each: float) -> bool:
    """For a job in which `each` query is so many multiply-adds."""
    global _forgone
    if device not in ("cpu", "gpu", "auto"):
        raise ValueError(f"device is {device!r}; choose 'cpu', 'gpu' or 'auto'")
    if device == "cpu":
        return False
    if device == "auto":
        work = queries * each / thread_count()
        if queries < AUTO_QUERIES or work < AUTO_WORK:
            return False
        if _gpu is None and (_forgone := _forgone + work) < AUTO_START:
            return False
    try:
        gpu()
    except ValueError:
        if device == "gpu":
            raise
        return False
    return True


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


def _toolkit() -> str:
    """What nvcc says of itself, and the flags that it takes from the environment."""
    flags = [os.environ.get(f"NVCC_{name}") for name in ("PREPEND_FLAGS", "APPEND_FLAGS", "CCBIN")]
    with suppress(OSError):
        return f"{subprocess.run(['nvcc', '--version'], capture_output=True).stdout!r}{flags}"
    return ""


def kernel_source() -> str:
    return read_source(Path(__file__).with_name("evaluate.cu"))
