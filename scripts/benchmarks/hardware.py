"""The machine and the software that a figure was measured with."""

import os
import platform
import re
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path


def usable_cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@contextmanager
def one_core():
    """For the processes that are started meanwhile, where the system can bind them."""
    if not hasattr(os, "sched_getaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [max(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _processor():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found.group(1) if found else platform.processor() or platform.machine()


def describe_hardware():
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [f"Python {platform.python_version()}"]
    for name in ("lymph-mpi", "numpy", "petsc4py"):
        versions += [f"{name} {found.version}" for found in metadata.distributions(name=name)][:1]
    return {"hardware": f"{_processor()}, {usable_cores()} cores, {memory:.0f} GB", "software": ", ".join(versions)}
