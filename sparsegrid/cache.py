"""Keep compiled code in a folder that many processes share.

Loading damaged code kills the process, so each file has its checksum beside it, and is compiled again if they differ.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def cache_folder() -> Path:
    """Where compiled models are kept: $SPARSEGRID_CACHE, or else ~/.cache/sparsegrid."""
    if chosen := os.environ.get("SPARSEGRID_CACHE"):
        return Path(os.path.expanduser(chosen))
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sparsegrid")


def cache_path(description: str, suffix: str) -> Path:
    """The file for the code that this text describes in full."""
    return cache_folder().absolute() / (hashlib.sha256(description.encode()).hexdigest()[:32] + suffix)


def read_whole(path: Path) -> bytes | None:
    """None if the file is not there yet, is unreadable, or is damaged."""
    with suppress(OSError):
        if _checksum(content := path.read_bytes()) == path.with_suffix(".sha256").read_bytes():
            return content
    return None


def store(path: Path, content: bytes) -> None:
    with suppress(OSError):  # a cache that is read-only or full costs only time
        _replace(path, content)
        _replace(path.with_suffix(".sha256"), _checksum(content))


@contextmanager
def alone(path: Path) -> Iterator[None]:
    """One process at a time for this file. Where there are no locks, as on some clusters, each compiles for itself."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
        yield


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _replace(path: Path, content: bytes) -> None:
    """Nobody ever opens half a file, and a process that has loaded the old one keeps it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "part").write_bytes(content)
        os.replace(Path(scratch, "part"), path)
