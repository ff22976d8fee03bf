"""A second process that gets ready to draw while the run goes on, if a core is idle.

Loading Matplotlib takes as long as the steps of a small case, and a thread could not do it beside them.
"""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

from lymph_mpi.parallel.launch import launched_tasks


def has_idle_core() -> bool:
    """Under a launcher the cores belong to the ranks."""
    return launched_tasks() is None and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


class Painter:
    """It runs `pictures/standby.py` until it is closed, or until this process ends."""

    def __init__(self, folder: Path) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "lymph_mpi.pictures.standby", folder.absolute()],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )

    def start(self) -> None:
        """Once the last snapshot and the histories are written."""
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                self._process.stdin.write(b"draw\n")

    def has_drawn(self) -> bool:
        """It waits. If the pictures are not there, the caller draws them itself, and so learns the cause."""
        return bool(self._process and self._process.stdout and self._process.stdout.readline() == b"drawn\n")

    def close(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.send_signal(signal.SIGINT)  # unlike a kill, it leaves no lock on the cache of fonts
