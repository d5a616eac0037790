"""The one file format: a NumPy .npz with a JSON header and no pickle, so opening a file never runs code.

The member `header` holds the UTF-8 bytes of {"format": "sparsegrid", "version": 3, "kind": ..., "metadata": ...}.
"""

import contextlib
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

VERSION = 3
# What opens each kind of file, and each kind of grid in one. A file picks from these tables and can name nothing else.
KINDS = {
    "interpolant": "sparsegrid.interpolant:unpack_interpolant",
    "refinement": "sparsegrid.adaptive.refinement:unpack_refinement",
    "solution": "sparsegrid.solvers.results.solution:unpack_solution",
}
GRIDS = {
    "local": "sparsegrid.grid:Grid",
    "leja": "sparsegrid.leja.grid:LejaGrid",
    "smolyak": "sparsegrid.smolyak.grid:SmolyakGrid",
}

FilePath = str | os.PathLike[str]
Arrays = dict[str, NDArray[Any]]


class UnwritablePath(ValueError, OSError):
    """No file can be written there. It is both bad input and a failure of the file system."""


def load(path: FilePath) -> Any:
    """Open any file that the package saves. This never runs code from the file.

    Parameters
    ----------
    path : str or path
        A file written by the `save` of an interpolant, a refinement or a solution, or a checkpoint.

    Returns
    -------
    Interpolant, Refinement or Solution
        What was saved. A file that is damaged, or whose parts disagree, raises a ValueError that gives the cause.
    """
    kind, metadata, arrays = read(path)
    if kind not in KINDS:
        raise ValueError(f"{path} holds a {kind!r}, which this version of sparsegrid cannot open; upgrade it")
    unpack = _resolve(KINDS[kind])
    try:
        with expecting_damage():
            return unpack(metadata, arrays)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def write(path: FilePath, kind: str, metadata: dict[str, Any], arrays: Arrays) -> None:
    """Replace the file at exactly `path`, all at once. On an OSError, such as a full disk, the old one stays whole."""
    header = {"format": "sparsegrid", "version": VERSION, "kind": kind, "metadata": metadata}
    if "header" in arrays:
        raise ValueError("an array cannot be named 'header'")
    members = {"header": np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def replacing(path: FilePath, encoding: str | None = None) -> Iterator[IO[Any]]:
    """An open file, which takes the place of `path` once the block has ended well. Until then the old file stays.

    It takes text if an `encoding` is given, and bytes otherwise.
    """
    target, temporary = _target_and_temporary(path)
    try:
        with open(temporary, "x" if encoding else "xb", encoding=encoding, newline="" if encoding else None) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_writable(path: FilePath) -> None:
    """Raise ValueError now if `write` could not save to `path` later. Leaves nothing behind."""
    _, temporary = _target_and_temporary(path)
    try:
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise UnwritablePath(f"cannot write {path}: {error.strerror}") from None


def read(path: FilePath, header_only: bool = False) -> tuple[str, dict[str, Any], Arrays]:
    """The kind, metadata and arrays of a file. Any file that cannot give them raises a one-line ValueError."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            arrays = _read_arrays(file, path, header_only)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    try:
        header = json.loads(arrays.pop("header").tobytes())
        version, ours = header["version"], header["format"] == "sparsegrid"
    except (ValueError, KeyError, TypeError, RecursionError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a sparsegrid file")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(f"{path} has file version {version}, and this sparsegrid reads up to {VERSION}; upgrade it")
    whole = isinstance(header.get("kind"), str) and isinstance(header.get("metadata"), dict)
    if version not in range(1, VERSION + 1) or not whole:
        raise ValueError(f"{path} is damaged: its header is incomplete")
    return header["kind"], header["metadata"], arrays


def grid_class(kind: str) -> Any:
    if kind not in GRIDS:
        raise ValueError(f"its grid is of the unknown kind {kind!r}; upgrade sparsegrid")
    return _resolve(GRIDS[kind])


def _read_arrays(file: BinaryIO, path: FilePath, header_only: bool) -> Arrays:
    start = file.read(4)
    if not b"PK\x03\x04".startswith(start):
        raise ValueError(f"{path} is not a sparsegrid file")
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if name == "header.npy" or not header_only]
            return {name.removesuffix(".npy"): _read_array(archive, name) for name in names if "header.npy" in names}
    # Damage can make the zip and NumPy readers fail in nearly any way.
    except (zipfile.BadZipFile, zlib.error, OSError, ValueError, EOFError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} is cut off or damaged ({str(error).partition(chr(10))[0]})") from None
    except MemoryError:
        raise ValueError(f"{path} is damaged, or too large for this machine's memory") from None


def _read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is only tested at the member's end
            raise ValueError(f"{name} is longer than its header says")
    return array


def _target_and_temporary(path: FilePath) -> tuple[Path, Path]:
    """The file behind any link, and a fresh name beside it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
        raise UnwritablePath(f"cannot write {path}: it is a folder; give a file's name")
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        raise UnwritablePath(f"cannot write {path}: it is read-only, or not an ordinary file")
    if not os.path.isdir(target.parent):
        raise UnwritablePath(f"cannot write {path}: the folder {target.parent} does not exist")
    return target, target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")


@contextlib.contextmanager
def expecting_damage() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"it is damaged: {error} is missing") from None
    except (TypeError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"it is damaged: {error}") from None


def _resolve(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise ValueError(f"a {type(value).__name__} cannot be saved in a file's metadata")
