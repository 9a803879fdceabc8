"""Refuse work that cannot fit in memory before any of it starts."""

import math
import os
from pathlib import Path

from .errors import TooLargeError
from .libraries import library_of
from .types import Array

# Asking the system costs more than a small fit, so modest requests are not checked.
ALWAYS_FITS = 32 << 20


def require_memory(
    n_bytes: float, what: str, remedy: str, like: Array | None = None, argument: str | None = None
) -> None:
    """Raise MemoryError unless `n_bytes` are free on the device of `like` (by default the host)."""
    if n_bytes > ALWAYS_FITS and n_bytes > (free := free_memory(like)):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.2f} GB, but {free / 1e9:,.2f} GB are free.",
            remedy,
            argument=argument,
        )


def free_memory(like: Array | None = None) -> float:
    """Bytes that can still be allocated beside `like`; infinite where the system does not say."""
    on_host = max(0.0, min(_system_free(), _container_free(), _process_free()))
    return library_of(like).free_memory(like, on_host)


def _field(path: str | Path, key: str = "") -> float:
    """The number after `key` in a kernel status file, or NaN."""
    try:
        lines = Path(path).read_text().splitlines()
        return float(next(x for x in lines if x.startswith(key)).removeprefix(key).split()[0])
    except (OSError, StopIteration, ValueError):
        return math.nan


def _known(n_bytes: float) -> float:
    return math.inf if math.isnan(n_bytes) else n_bytes


def _system_free() -> float:
    available = _field("/proc/meminfo", "MemAvailable:") * 1024
    if math.isnan(available) and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _known(available)


def _container_free() -> float:
    """The room under the limits of this process's control groups (containers, Slurm jobs)."""
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().split("\n")]
    except OSError:
        return math.inf
    files = {"": ("memory.max", "anon "), "memory": ("memory.limit_in_bytes", "total_rss ")}
    free = math.inf
    for _, controller, name in (entry for entry in entries if entry[1:] and entry[1] in files):
        limit, used = files[controller]
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = Path("/sys/fs/cgroup", controller, level)
            free = min(free, _known(_field(folder / limit) - _field(folder / "memory.stat", used)))
    return free


def _process_free() -> float:
    """The room under `ulimit -v` and `ulimit -d`."""
    return min(
        _known(_field("/proc/self/limits", limit) - _field("/proc/self/status", used) * 1024)
        for limit, used in (("Max address space", "VmSize:"), ("Max data size", "VmData:"))
    )
