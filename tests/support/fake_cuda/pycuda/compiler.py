"""A module is compiled for the host, through cuda_on_host.cpp."""

import ctypes
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from . import driver


class SourceModule:
    def __init__(self, source, nvcc="nvcc", options=None, keep=False, no_extern_c=False):
        driver.require_context()
        assert no_extern_c, 'PyCUDA would wrap the #include lines in extern "C"'
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.cu").write_text(source)
            shim = Path(__file__).parents[2] / "cuda_on_host.cpp"
            subprocess.run(
                ["c++", "-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-I.", shim, "-o", "k.so"],
                cwd=folder,
                check=True,
            )
            self._library = ctypes.CDLL(f"{folder}/k.so")

    def get_function(self, name):
        assert hasattr(self._library, name)

        def function(*arguments, block, grid, stream):
            driver.require_context()
            assert all(type(size) is int and size > 0 for size in (*block, *grid)) and block[2] == 1
            assert all(isinstance(each, np.number | driver.DeviceAllocation) for each in arguments)
            layout = "".join(each.dtype.char if isinstance(each, np.number) else "P" for each in arguments)
            packed = struct.pack(layout, *map(int, arguments))

            def launch():
                assert self._library.launch(packed, ctypes.c_size_t(len(packed)), *block[:2], *grid) == 0

            driver.log.append(("launch", stream))
            stream.queue.append(launch)

        return function
