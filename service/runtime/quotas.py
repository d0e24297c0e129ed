"""How many cores this process may really use."""

import os
from math import ceil
from pathlib import Path


def usable_cpus(
    cgroups: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")
) -> int:
    """The affinity mask, capped by any cgroup CPU quota, which containers set and it ignores."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [_words(cgroups / "cpu/cpu.cfs_quota_us") + _words(cgroups / "cpu/cpu.cfs_period_us")]
    group = Path(next((line[3:] for line in _words(own) if line.startswith("0::")), "/"))
    quotas += [
        _words(cgroups / level.relative_to("/") / "cpu.max") for level in (group, *group.parents)
    ]
    for quota in quotas:
        if len(quota) == 2 and quota[0].isdigit():
            cpus = min(cpus, ceil(int(quota[0]) / int(quota[1])))
    return max(cpus, 1)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
