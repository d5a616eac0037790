"""Keep compiled code in a folder that many processes share.

Loading damaged code kills the process, so each file has its checksum beside it, and is compiled again if they differ.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sparsegrid.files import replacing

_LONGEST_WAIT = 120  # seconds for another process to compile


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
        for target, data in ((path, content), (path.with_suffix(".sha256"), _checksum(content))):
            with replacing(target) as file:
                file.write(data)


@contextmanager
def alone(path: Path) -> Iterator[None]:
    """One process at a time for this file. Where there are no locks, as on some clusters, each compiles for itself."""
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            stack.enter_context(FileLock(path.with_suffix(".lock"), _LONGEST_WAIT))
        yield


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
