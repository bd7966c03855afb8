"""How much memory this process may use."""

import contextlib
import os
import resource
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The limit in bytes: the machine's, or less under `ulimit -v`, in a container, or with `MemoryMax`."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    files = [_CGROUPS / "memory/memory.limit_in_bytes"]  # In a container, under the first version of cgroups.
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/"))
        files += [_CGROUPS / each / "memory.max" for each in (group, *group.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # It holds "max" where there is none.
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit != resource.RLIM_INFINITY)
