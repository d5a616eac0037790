"""Device memory is host memory. As on a device, work on a stream happens later: when the stream is waited for.

New memory is full of NaN. It ends, or now and then begins, at a page that cannot be touched, so a kernel that goes
beyond it ends the process. FAKE_NVCC_FLAGS goes to the C++ compiler, as for its sanitizers.
"""

import ctypes
import mmap
import os
import tempfile
import threading
import time
import weakref
from contextlib import contextmanager
from itertools import count

import numpy as np

log = []  # ("upload" or "download", bytes), ("launch" or "wait", stream), ("compile", source), ("device", ordinal)
kernel_seconds = 0.0  # of the processor's time, spent in the device's place
memory = 1 << 30
is_thorough = True  # if not, one thread does the work of a block that has barriers: far quicker
launches_left = float("inf")  # before the device fails, for good
leaked = []  # what was dropped in a thread without the context, which PyCUDA cannot free
_allocations, _pinned, _contexts = weakref.WeakSet(), weakref.WeakValueDictionary(), threading.local()
_libc, _turns = ctypes.CDLL(None), count()


class Error(Exception):
    pass


class MemoryError(Error):
    pass


class LogicError(Error):
    pass


def init(flags=0):
    if not Device.count():
        raise Error("cuInit failed: no CUDA-capable device is detected")


def require_context():
    if not getattr(_contexts, "depth", 0):
        raise LogicError("invalid device context")


@contextmanager
def _in_the_devices_place():
    global kernel_seconds
    began = time.process_time()
    yield
    kernel_seconds += time.process_time() - began


class Context:
    def push(self):
        _contexts.depth = getattr(_contexts, "depth", 0) + 1

    @staticmethod
    def pop():
        require_context()
        _contexts.depth -= 1

    synchronize = staticmethod(require_context)


class Device:
    def __init__(self, ordinal):
        if not 0 <= ordinal < self.count():
            raise LogicError("invalid device ordinal")
        log.append(("device", ordinal))

    @staticmethod
    def count():
        return int(os.environ.get("FAKE_GPUS", 1))

    def name(self):
        return "the host shim"

    def compute_capability(self):
        return 8, 0

    def retain_primary_context(self):
        return Context()


class Stream:
    def __init__(self, flags=0):
        require_context()
        self.queue = []

    def synchronize(self):
        log.append(("wait", self))
        while self.queue:
            self.queue.pop(0)()


class DeviceAllocation:
    def __init__(self, size):
        with _in_the_devices_place():
            page, whole = mmap.PAGESIZE, -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
            pages = np.frombuffer(mmap.mmap(-1, whole + 2 * page, mmap.MAP_PRIVATE), np.uint8)
            pages[page:-page] = 0xFF
            for guard in (pages[:page], pages[-page:]):
                assert _libc.mprotect(ctypes.c_void_p(guard.ctypes.data), page, 0) == 0
        self.bytes = pages[page:-page][:size] if next(_turns) % 7 == 0 else pages[page:-page][-size:]
        self.start = self.bytes.ctypes.data

    def __int__(self):
        return self.start

    def __del__(self):
        if not getattr(_contexts, "depth", 0):
            leaked.append(self.start)


class Module:
    def __init__(self, binary):
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            file.write(binary)
            file.flush()
            self._library = ctypes.CDLL(file.name)

    def get_function(self, name):
        launcher = self._library[f"launch_{name}"]

        def function(job, *, block, grid, stream=None):
            global launches_left
            require_context()
            assert all(type(size) is int and size > 0 for size in (*block, *grid))
            assert block[0] <= 1024 and block[1:] == (1, 1) and grid[0] < 2**31 and grid[1:] == (1,)
            assert isinstance(job, np.void) and job.itemsize <= 4096
            if (launches_left := launches_left - 1) < 0:
                raise Error("cuLaunchKernel failed: unspecified launch failure")

            def launch():
                with _in_the_devices_place():
                    failure = launcher(job.tobytes(), job.itemsize, block[0], grid[0], is_thorough)
                assert not failure, (name, ("has other parameters", "has threads that miss a barrier")[failure - 1])

            log.append(("launch", stream))
            launch() if stream is None else stream.queue.append(launch)

        return function


def module_from_buffer(binary):
    require_context()
    return Module(binary)


def mem_get_info():
    require_context()
    with _in_the_devices_place():
        return memory - sum(allocation.bytes.size for allocation in _allocations), memory


def mem_alloc(size):
    assert size > 0
    if size > mem_get_info()[0]:
        raise MemoryError("cuMemAlloc failed: out of memory")
    _allocations.add(allocation := DeviceAllocation(size))
    return allocation


def pagelocked_empty(shape, dtype, order="C", mem_flags=0):
    require_context()
    array = np.full(shape, np.nan, dtype)
    _pinned[id(array)] = array
    return array


def memset_d8(dest, data, size):
    assert type(dest) is int and type(size) is int and size > 0
    address = _address(dest, np.empty(size, np.uint8))
    with _in_the_devices_place():
        ctypes.memset(address, data, size)


def memcpy_htod(dest, src):
    log.append(("upload", src.nbytes))
    ctypes.memmove(_address(dest, src), src.ctypes.data, src.nbytes)


def memcpy_dtoh(dest, src):
    log.append(("download", dest.nbytes))
    ctypes.memmove(dest.ctypes.data, _address(src, dest), dest.nbytes)


def memcpy_htod_async(dest, src, stream=None):
    assert id(src.base) in _pinned, "a copy from pageable memory would not overlap"
    address = _address(dest, src)
    stream.queue.append(lambda: ctypes.memmove(address, src.ctypes.data, src.nbytes))


def memcpy_dtoh_async(dest, src, stream=None):
    assert id(dest.base) in _pinned, "a copy to pageable memory would not overlap"
    address = _address(src, dest)
    stream.queue.append(lambda: ctypes.memmove(dest.ctypes.data, address, dest.nbytes))


def _address(pointer, array):
    require_context()
    assert array.flags.c_contiguous and array.size
    with _in_the_devices_place():
        start, inside = int(pointer), list(_allocations)
        assert any(each.start <= start <= each.start + each.bytes.size - array.nbytes for each in inside)
    assert isinstance(pointer, int), "PyCUDA does not take NumPy's integers"
    return start
