"""How much memory a rank may use, and how much it did."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path

from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.launch import tasks_on_node


def cgroup_limits(root: Path = Path("/")) -> list[float]:
    """Of this process's control groups and of all above them: a batch system sets its limit on one in between."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
        groups += [path for _, controllers, path in entries if not controllers or "memory" in controllers.split(",")]
    limits = []
    for folder in {folder.relative_to("/") for group in groups for folder in (Path(group), *Path(group).parents)}:
        for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(float((root / "sys/fs/cgroup" / name).read_text()))
    return limits


def _status_bytes(name: str) -> int | None:
    """One of Linux's counters for this process."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])
    return None


def _process_bytes() -> float:
    """What `ulimit -v` and `ulimit -d` leave, once the libraries are loaded."""
    left = [math.inf]
    with contextlib.suppress(ImportError):
        import resource

        for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(max(limit - (_status_bytes(counter) or 0), 0))
    return min(left)


def _node_bytes() -> float:
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")) if hasattr(os, "sysconf") else 16e9]
    limits += cgroup_limits()
    cpus = os.environ.get("SLURM_CPUS_ON_NODE", "")
    for name, count in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cpus)):
        with contextlib.suppress(KeyError, ValueError):
            limits.append(float(os.environ[name]) * float(count) * 2**20 or limits[0])
    return min(limits)


def bytes_of_node() -> float:
    """The most that one process can have, for work that rank 0 does alone."""
    return min(_node_bytes(), _process_bytes())


def bytes_per_rank(comm: Communicator) -> float:
    """The smallest share that any rank has of its node, container or job, which other groups share. Collective."""
    if comm.memory is None:
        comm.memory = comm.min(min(_node_bytes() / max(comm.ranks_on_node(), tasks_on_node()), _process_bytes()))
    return comm.memory


def peak_megabytes() -> float:
    # Linux's own counter starts afresh with this program; ru_maxrss would include the launcher's.
    if peak := _status_bytes("VmHWM"):
        return peak / 2**20
    with contextlib.suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
    return 0.0


@functools.cache
def recycle_temporaries() -> None:
    """Keep glibc from returning each batch's arrays to the kernel, whose page faults cost more than the arithmetic."""
    if sys.platform == "linux":
        trim_threshold, mmap_threshold = -1, -3
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)
            ctypes.CDLL(None).mallopt(trim_threshold, 128 << 20)
