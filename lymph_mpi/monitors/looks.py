"""Monitors that look at the faces now and then, and judge by what they usually see."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lymph_mpi.checks.face_samples import FaceSamples
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer


class Look(NamedTuple):
    time: float
    duration: float  # since the one before
    share: float
    place: str
    activity: float = 1.0


def median(looks: list[Look]) -> Look | None:
    """The look with the median share, where each counts by its duration."""
    ordered = sorted(looks, key=lambda look: look.share)
    elapsed = np.cumsum([look.duration for look in ordered])
    return ordered[int(np.searchsorted(elapsed, elapsed[-1] / 2))] if looks else None


class Watch(Monitor, ABC):
    """It looks now and then, and at the end."""

    key: str  # in a snapshot

    def __init__(self, is_due: Callable[[Step], bool]) -> None:
        self._is_due = is_due
        self._samples: FaceSamples | None = None
        self.looks: dict[str, list[Look]] = {}
        self._last: float | None = None  # the time of the last look

    @abstractmethod
    def _look(self, state: State, duration: float) -> None: ...

    @abstractmethod
    def _judge(self, state: State) -> None: ...

    def begin(self, state: State) -> None:
        self._last = state.time if self._last is None else self._last

    def see(self, attempt: Attempt) -> None:
        if self._is_due(attempt.step):
            self._take(attempt.state)

    def conclude(self, state: State, finished: bool) -> None:
        if finished:
            self._take(state)
            self._judge(state)

    def _take(self, state: State) -> None:
        assert self._last is not None
        duration, self._last = state.time - self._last if state.discretisation.problem.transient else 1.0, state.time
        if duration > 0:
            with state.discretisation.comm.clock("output"), np.errstate(all="ignore"):
                self._look(state, duration)

    def _samples_of(self, state: State) -> FaceSamples:
        self._samples = self._samples or FaceSamples(state.discretisation)
        return self._samples

    def follow(self, transfer: Transfer) -> None:
        self._samples = None

    def save(self, state: State) -> Saved:
        looks = {name: [list(look) for look in own] for name, own in self.looks.items()}
        return Saved({self.key: {"looks": looks, "last": self._last}})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if (record := saved.record.get(self.key)) and state.discretisation.problem.transient:
            self.looks = {name: [Look(*look) for look in own] for name, own in record["looks"].items()}
            self._last = record["last"]
