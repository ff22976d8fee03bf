"""End this process at a set time, without communication. A rank whose link is cut would otherwise wait for ever."""

import contextlib
import faulthandler
import os
import threading
from time import monotonic
from typing import IO

from lymph_mpi.errors import RunError

_LAG = 5.0  # seconds from the timer that speaks to the one that needs no Python
_LONGEST_WAIT = 1e8  # seconds; timers overflow on much more


class Watchdog:
    def __init__(self, message: str) -> None:
        self._message = message
        self._moment: float | None = None
        self._timer: threading.Timer | None = None
        self._nowhere: IO[str] | None = None

    def set(self, moment: float) -> None:
        """On the clock `monotonic`, in place of any earlier setting."""
        if moment == self._moment:
            return
        self.cancel()
        self._moment = moment
        seconds = min(max(moment - monotonic(), 0), _LONGEST_WAIT)
        self._timer = threading.Timer(seconds, self._end)
        self._timer.daemon = True
        self._timer.start()
        # No Python thread runs while PETSc waits. This timer is a thread in C, and its tracebacks are not wanted.
        self._nowhere = open(os.devnull, "w")  # noqa: SIM115
        faulthandler.dump_traceback_later(seconds + _LAG, file=self._nowhere, exit=True)

    def cancel(self) -> None:
        if self._timer and self._nowhere:
            self._timer.cancel()
            faulthandler.cancel_dump_traceback_later()
            self._nowhere.close()
        self._moment = self._timer = self._nowhere = None

    def _end(self) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"error: {self._message}\n".encode())
        os._exit(RunError.exit_status)
