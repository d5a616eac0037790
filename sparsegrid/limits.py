"""The stated size limits, checked before anything is allocated."""

import math
import os
from functools import cache
from pathlib import Path

MAX_POINTS = 100_000_000
MAX_DIMENSIONS = 100_000
MAX_VALUES = 2**32  # points times outputs, so that a surplus's place fits 32 bits
MAX_LEVEL = 30  # in one dimension, so that a cell fits 32 bits
MAX_TOTAL_LEVEL = 60  # so that all the cells of a point fit 64 bits
MAX_SMOLYAK_LEVEL = 12  # polynomials of degree 2,048
MAX_LEJA_LEVEL = 101  # polynomials of degree 100


def counted(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"


def check_point_count(count: int) -> None:
    if count < 1:
        raise ValueError("a grid needs at least one point")
    if count > MAX_POINTS:
        raise ValueError(
            f"the grid would have {counted(count)} points, and the limit is {MAX_POINTS:,}; lower the level"
        )


def check_values(points: int, outputs: int) -> None:
    if points * outputs >= MAX_VALUES:
        raise ValueError(
            f"{points:,} points times {outputs:,} outputs are {points * outputs:,} numbers, and the limit is 2**32; "
            "lower the level, or fit fewer outputs at a time"
        )
    check_memory(8 * points * outputs, f"{outputs:,} values at each of {points:,} points", "lower the level")


def check_memory(size: int, what: str, advice: str) -> None:
    """Refuse `size` bytes if they could never fit, rather than have the system kill the process."""
    if size > 1 << 26 and size > memory_size():
        raise ValueError(f"{what} would take {size / 1e9:,.1f} GB, and there are {memory_size() / 1e9:,.1f}; {advice}")


@cache
def memory_size() -> int:
    """The bytes of the machine, or of its container or batch job if that has fewer."""
    settings = [*control_group_settings("memory.max"), *control_group_settings("memory.limit_in_bytes", "memory")]
    limits = [int(words[0]) for words in settings if words[0].isdigit()]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def control_group_settings(name: str, controller: str = "") -> list[list[str]]:
    """The words of a Linux control-group file, for this process's group and each one around it.

    Version 1, which many clusters still run, keeps each `controller` apart.
    """
    try:
        group = Path(Path("/proc/self/cgroup").read_text().partition(f":{controller}:/")[2].partition("\n")[0])
        files = [Path("/sys/fs/cgroup", controller, folder, name) for folder in [group, *group.parents]]
        return [words for file in files if file.exists() and (words := file.read_text().split())]
    except OSError:
        return []
