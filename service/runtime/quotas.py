"""How many cores, how much memory and how large a file this process may really use."""

import os
from math import ceil, inf
from pathlib import Path

_CGROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_NO_LIMIT = 2**60  # version 1 writes a huge number for none


def usable_cpus(cgroups: Path = _CGROUPS, own: Path = _OWN) -> int:
    """The affinity mask, capped by any cgroup CPU quota, which containers set and it ignores."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [_words(cgroups / "cpu/cpu.cfs_quota_us") + _words(cgroups / "cpu/cpu.cfs_period_us")]
    quotas += [_words(level / "cpu.max") for level in _levels(cgroups, own)]
    for quota in quotas:
        if len(quota) == 2 and quota[0].isdigit():
            cpus = min(cpus, ceil(int(quota[0]) / int(quota[1])))
    return max(cpus, 1)


def memory_limit(cgroups: Path = _CGROUPS, own: Path = _OWN) -> int | None:
    """In bytes, if a cgroup sets one."""
    words = _words(cgroups / "memory/memory.limit_in_bytes")
    words += [word for level in _levels(cgroups, own) for word in _words(level / "memory.max")]
    return min(
        (int(word) for word in words if word.isdigit() and int(word) < _NO_LIMIT), default=None
    )


def file_size_limit() -> float:
    """In bytes, as `ulimit -f` sets it."""
    try:
        import resource
    except ImportError:  # on Windows, which has no such limit
        return inf
    soft = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return inf if soft == resource.RLIM_INFINITY else soft


def cap_memory_growth(most: int) -> None:
    """Past this many more bytes, an allocation fails in this process instead of the kernel
    killing the container. Only Linux can say so."""
    os.environ["RUST_BACKTRACE"] = "0"  # without memory, a library that prints one deadlocks
    if "VmData:" in (status := _words(Path("/proc/self/status"))):
        import resource  # which Windows lacks

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        cap = 1024 * int(status[status.index("VmData:") + 1]) + most
        if soft == resource.RLIM_INFINITY or cap < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))


def _levels(cgroups: Path, own: Path) -> list[Path]:
    """This process's group in version 2, and those above it."""
    group = Path(next((line[3:] for line in _words(own) if line.startswith("0::")), "/"))
    return [cgroups / level.relative_to("/") for level in (group, *group.parents)]


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
