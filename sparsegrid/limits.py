"""The stated size limits, checked before anything is allocated."""

import os
from functools import cache
from pathlib import Path

MAX_POINTS = 100_000_000
MAX_DIMENSIONS = 100_000
MAX_LEVEL = 30  # in one dimension, so that a cell fits 32 bits
MAX_TOTAL_LEVEL = 60  # so that all the cells of a point fit 64 bits
MAX_SMOLYAK_LEVEL = 12  # polynomials of degree 2,048
MAX_LEJA_LEVEL = 101  # polynomials of degree 100


def check_point_count(count: int) -> None:
    if count < 1:
        raise ValueError("a grid needs at least one point")
    if count > MAX_POINTS:
        raise ValueError(f"the grid would have {count:,} points, and the limit is {MAX_POINTS:,}; lower the level")


def check_memory(size: int, what: str, advice: str) -> None:
    """Refuse `size` bytes if they could never fit, rather than have the system kill the process."""
    if size > 1 << 26 and size > memory_size():
        raise ValueError(f"{what} would take {size / 1e9:,.1f} GB, and there are {memory_size() / 1e9:,.1f}; {advice}")


@cache
def memory_size() -> int:
    """The bytes of the machine, or of its container or batch job if that has fewer."""
    limits = [int(words[0]) for words in control_group_settings("memory.max") if words[0].isdigit()]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def control_group_settings(name: str) -> list[list[str]]:
    """The words of a Linux control-group file, for this process's group and each one around it."""
    try:
        group = Path(Path("/proc/self/cgroup").read_text().partition("0::")[2].strip().lstrip("/"))
        files = [Path("/sys/fs/cgroup", folder, name) for folder in [group, *group.parents]]
        return [words for file in files if file.exists() and (words := file.read_text().split())]
    except OSError:
        return []
