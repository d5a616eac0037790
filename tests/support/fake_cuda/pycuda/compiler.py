"""Source is compiled for the host, through cuda_on_host.cpp."""

import re
import subprocess
import tempfile
from pathlib import Path

from . import driver

DEFAULT_NVCC_FLAGS = []


def compile(source, nvcc="nvcc", options=None, keep=False, no_extern_c=False, arch=None, code=None, cache_dir=None):
    assert no_extern_c, 'PyCUDA would wrap the #include lines in extern "C"'
    assert cache_dir is False, "PyCUDA's own cache has no lock"
    driver.log.append(("compile", source))
    names = re.findall(r"^(?:KERNEL )?(\w+)\(const (?:Batch|Terms) ", source, re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(source + "".join(f"\nLAUNCHER({name})" for name in names))
        shim, barriers = Path(__file__).parents[2] / "cuda_on_host.cpp", int("__syncthreads" in source)
        flags = ["-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-I.", f"-DBARRIERS={barriers}"]
        subprocess.run(["c++", *flags, shim, "-o", "k.so"], cwd=folder, check=True)
        return Path(folder, "k.so").read_bytes()
