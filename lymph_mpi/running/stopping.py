"""Reasons to stop early with a snapshot: a signal on any rank, a STOP file, the wall-time limit, or a script's wish."""

import contextlib
import math
import signal
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import TypeAlias

import numpy as np

from lymph_mpi.errors import InputError
from lymph_mpi.output.folder import STOP
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.signals import received_signal
from lymph_mpi.parallel.watchdog import Watchdog
from lymph_mpi.space.field import Field

Callback: TypeAlias = Callable[[int, float, dict[str, Field]], object]
_FILE, _WALLTIME, _CALLBACK = 1001, 1002, 1003  # beyond the numbers of signals
_REASONS = {0: None, _FILE: f"the file {STOP}", _WALLTIME: "the wall-time limit", _CALLBACK: "the callback"}
# How long ranks on several nodes may keep silent beyond the wall time, before they count as cut off
LEAST_GRACE = 30.0  # seconds
_GRACE_OF_WALLTIME, _GRACE_IN_STEPS, _GRACES_FOR_WRITING = 0.1, 4, 10
_OVERDUE = (
    "The wall time is over, and the run has not come to a stop: a node may be cut off, or a step is too long for it. "
    "Earlier snapshots are whole. Continue with --resume."
)


def parse_walltime(text: str) -> float:
    """Seconds, from the forms that sbatch takes: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    days, _, clock = text.strip().rpartition("-")
    try:
        parts = [float(part) for part in clock.split(":")]
        units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
        seconds = 86400 * int(days or 0) + sum(p * u for p, u in zip(parts, units[: len(parts)], strict=True))
    except ValueError:
        seconds = 0
    if not seconds > 0 or text.strip().startswith("-"):
        raise InputError(f"The wall time '{text}' is not understood. Write hours:minutes:seconds, as in 01:50:00.")
    return seconds


class Stopper:
    """As a context, which is collective, it also ends a run on several nodes that is long past its wall time."""

    def __init__(self, comm: Communicator, started: float, walltime: float | None) -> None:
        self._comm, self._deadline = comm, started + (math.inf if walltime is None else walltime)
        self.folder: Path | None = None
        self.callback: Callback | None = None
        self._wished = False
        self._asked: float | None = None
        self._looked = self._longest = 0.0
        self._grace = max(LEAST_GRACE, _GRACE_OF_WALLTIME * (walltime or 0))
        self._watchdog: Watchdog | None = None

    def __enter__(self) -> None:
        if self._comm.ranks_on_node() < self._comm.size and self._deadline < math.inf:
            self._watchdog = Watchdog(_OVERDUE)
            self._allow(self._grace)

    def __exit__(self, *_: object) -> None:
        if self._watchdog:
            self._watchdog.cancel()

    def _allow(self, seconds: float) -> None:
        """Beyond the wall time, or from now on if that is over. Rank 0 ends first, so that it alone speaks."""
        if self._watchdog:
            self._watchdog.set(max(self._deadline, monotonic()) + seconds + 5 * bool(self._comm.rank))

    def show(self, step: int, time: float, fields: Callable[[], dict[str, Field]]) -> None:
        """Hand a state to the callback, if there is one. Collective."""
        if self.callback is not None:
            # Copies, since the steps and the writing of files still need these arrays.
            own = {name: replace(field, coefficients=field.coefficients.copy()) for name, field in fields().items()}
            answer = self.callback(step, time, own)
            # Not any true value: a lambda returns whatever its plotting call does.
            self._wished |= isinstance(answer, bool | np.bool_) and bool(answer)

    def end_of_steps(self) -> None:
        """Results may take long to write, and the runs that verify them are none of the callback's business."""
        self._allow(_GRACES_FOR_WRITING * self._grace)
        self.callback, self._wished = None, False

    def reason(self) -> str | None:
        """Collective."""
        return reason_for(self._comm.max(self.own_wish()))

    def own_wish(self) -> int:
        """To be asked between steps or iterations. It leaves time for one more and for the snapshot."""
        now = monotonic()
        self._longest, self._asked = max(self._longest, now - (self._asked or now)), now
        self._allow(max(self._grace, _GRACE_IN_STEPS * self._longest))
        code = _WALLTIME if now + 2 * self._longest > self._deadline else received_signal()
        if self._comm.rank == 0 and self.folder and now - self._looked > 0.2:
            self._looked = now
            with contextlib.suppress(OSError):
                (self.folder / STOP).unlink()
                code = _FILE
        return _CALLBACK if self._wished else code


def reason_for(wish: int) -> str | None:
    """Given the largest of the ranks' wishes."""
    return _REASONS[wish] if wish in _REASONS else signal.Signals(wish).name
