"""Source is compiled for the host, through cuda_on_host.cpp."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from zlib import crc32

from . import driver

SHIM = Path(__file__).parents[2] / "cuda_on_host.cpp"
DEFAULT_NVCC_FLAGS = [f"-DSHIM={crc32(SHIM.read_bytes())}", *os.environ.get("FAKE_NVCC_FLAGS", "").split()]


def compile(source, nvcc="nvcc", options=None, keep=False, no_extern_c=False, arch=None, code=None, cache_dir=None):
    assert no_extern_c, 'PyCUDA would wrap the #include lines in extern "C"'
    assert cache_dir is False, "PyCUDA's own cache has no lock"
    driver.log.append(("compile", source))
    kernels = re.findall(r"^KERNEL (\w+)\((.*?)^}", source, re.MULTILINE | re.DOTALL)
    launchers = [f"\nLAUNCHER({name}, {int('const Thread ' not in body)})" for name, body in kernels]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(source + "".join(launchers))
        flags = ["-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-I.", *DEFAULT_NVCC_FLAGS]
        subprocess.run(["c++", *flags, SHIM, "-o", "k.so"], cwd=folder, check=True)
        return Path(folder, "k.so").read_bytes()
