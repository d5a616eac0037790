"""Map the four source folders into the one package `sparsegrid`, and compile every Cython module in them."""

import os
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FOLDERS = {
    "sparsegrid": "sparsegrid",
    "sparsegrid.solvers": "solvers",
    "sparsegrid.models": "models",
    "sparsegrid.cli": "cli",
}


def find(pattern: str) -> dict[str, Path]:
    """The files that match, by their dotted name in the installed package."""
    return {
        ".".join([package, *path.relative_to(folder).with_suffix("").parts]): path
        for package, folder in FOLDERS.items()
        for path in sorted(Path(folder).rglob(pattern))
    }


def openmp_flags() -> list[str]:
    """Without OpenMP (Apple's clang) the package still builds, runs on one thread, and `doctor` says so."""
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
        probe = subprocess.run([*compiler, "-fopenmp", "probe.c"], cwd=folder, capture_output=True)
    return ["-fopenmp"] if probe.returncode == 0 else []


def declarations() -> str:
    """Copy the .pxd files into their installed shape, where `cimport sparsegrid.solvers...` can find them."""
    root = Path("build/pxd")
    for name, path in find("*.pxd").items():
        target = root.joinpath(*name.split(".")).with_suffix(".pxd")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, target)
    return str(root)


def extensions() -> list[Extension]:
    openmp = openmp_flags()
    headers = list(find("*.h").values())
    return [
        Extension(
            name,
            [str(path)],
            include_dirs=["sparsegrid", "solvers", str(path.parent)],
            depends=[str(header) for header in headers],
            # No -march: vector instructions are chosen at run time, since compute nodes differ from login nodes.
            extra_compile_args=["-O3", "-g0", "-fno-math-errno", *openmp],
            extra_link_args=openmp,
        )
        for name, path in find("*.pyx").items()
    ]


setup(
    package_dir=FOLDERS,
    packages=[name.removesuffix(".__init__") for name in find("__init__.py")],
    package_data={"": ["*.pyi", "*.cu", "*.lark", "templates/*", "*.h", "py.typed"]},
    ext_modules=cythonize(
        extensions(),
        build_dir="build/cython",
        include_path=[declarations()],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
    ),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}},
)
