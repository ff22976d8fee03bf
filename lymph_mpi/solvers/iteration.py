"""When a nonlinear iteration stops."""

import math
from collections.abc import Callable

from lymph_mpi.solvers.settings import SolverSettings


class Iteration:
    """`patient` iterations go on to the limit; the others give up as soon as they contract too slowly.

    `reason_to_stop` is given the count so far. Its answer is kept as `interruption`.
    """

    def __init__(
        self, settings: SolverSettings, patient: bool, reason_to_stop: Callable[[int], str | None] = lambda count: None
    ) -> None:
        self._settings, self._patient, self._reason_to_stop = settings, patient, reason_to_stop
        self.interruption: str | None = None
        self.relaxation = settings.relaxation
        self.count, self.converged = 0, False
        self.change = math.inf
        self._changes: list[float] = []

    def stops(self, change: float, size: float) -> bool:
        """Given the norms of the last update and of the solution after it."""
        self.count += 1
        self._changes.append(change)
        self.change = change / size if size else change
        self.converged = math.isfinite(size) and change <= self._settings.tolerance * size
        slow = 1 - 0.3 * min(self.relaxation, 1)
        stalls = len(self._changes) > 2 and change > slow**2 * self._changes[-3]
        limit = self.count >= self._settings.max_iterations
        if self.converged or limit or not math.isfinite(change + size) or (stalls and not self._patient):
            return True
        self.interruption = self._reason_to_stop(self.count)
        return self.interruption is not None
