"""Warn when the mesh is too coarse. The jumps of the solution across faces show that, whatever its sign or zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.face_samples import FaceSamples
from lymph_mpi.checks.places import FINER, name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.space.modes import extremes
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import VELOCITY, Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.scheme import WaveScheme

LARGEST_JUMP = 0.05  # of a field's range
ENERGY_IN_JUMPS = 1e-3  # of the velocity's strain energy
_ACTIVE = 0.01  # of the peak of the kinetic energy; below it the waves have gone
_LEAST_RANGE = 1e-5  # of a field's size; and of the largest field's, for one that may be all round-off:
_ROUND_OFF = 1e-10


class Look(NamedTuple):
    time: float
    duration: float  # since the one before
    share: float
    place: str
    activity: float = 1.0


def median(looks: list[Look]) -> Look | None:
    """Over time."""
    ordered = sorted(looks, key=lambda look: look.share)
    elapsed = np.cumsum([look.duration for look in ordered])
    return ordered[int(np.searchsorted(elapsed, elapsed[-1] / 2))] if looks else None


class _Watch(Monitor, ABC):
    """It looks now and then, and at the end."""

    key: str  # in a snapshot

    def __init__(self, is_due: Callable[[Step], bool]) -> None:
        self._is_due = is_due
        self._samples: FaceSamples | None = None
        self.looks: dict[str, list[Look]] = {}
        self._last: float | None = None  # the time of the last look

    @abstractmethod
    def _look(self, state: State, samples: FaceSamples, duration: float) -> None: ...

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
                self._samples = self._samples or FaceSamples(state.discretisation)
                self._look(state, self._samples, duration)

    def follow(self, transfer: Transfer) -> None:
        self._samples = None

    def save(self, state: State) -> Saved:
        looks = {name: [list(look) for look in own] for name, own in self.looks.items()}
        return Saved({self.key: {"looks": looks, "last": self._last}})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if (record := saved.record.get(self.key)) and state.discretisation.problem.transient:
            self.looks = {name: [Look(*look) for look in own] for name, own in record["looks"].items()}
            self._last = record["last"]


def _largest(samples: FaceSamples, values: list[Array]) -> tuple[float, str]:
    """Of values (items, points) for each batch on this rank, with its place."""
    if not values:
        return 0.0, ""
    k = int(np.argmax([own.max() for own in values]))
    item, point = np.unravel_index(values[k].argmax(), values[k].shape)
    return float(values[k][item, point]), name_of(samples.batches[k].plus.position[:, item, point])


class Jumps(_Watch):
    """Of scalar fields, steady or of first order in time. Where nothing crosses a face, a field may well jump."""

    key = "jumps"

    def __init__(self, is_due: Callable[[Step], bool]) -> None:
        super().__init__(is_due)
        self._reach: Array | None = None  # (2, fields): the negated lowest value so far, and the highest

    def begin(self, state: State) -> None:
        super().begin(state)
        if self._reach is None and state.discretisation.problem.transient:
            self._ranges(state)

    def _ranges(self, state: State) -> Array:
        reach = state.discretisation.comm.max(np.array(extremes(state.solution)) * [[-1], [1]])
        self._reach = reach if self._reach is None else np.maximum(reach, self._reach)
        sizes = self._reach.max(axis=0)
        follows = np.isin(list(state.solution.space.ranks), state.discretisation.traits.algebraic.names)
        least = _LEAST_RANGE * sizes + np.where(follows, _ROUND_OFF, 1e-3 * _ROUND_OFF) * sizes.max() + 1e-290
        return np.maximum(self._reach.sum(axis=0), least)

    def _look(self, state: State, samples: FaceSamples, duration: float) -> None:
        names, comm, ranges = list(state.solution.space.ranks), state.discretisation.comm, self._ranges(state)
        count = len(names)
        shares = [np.abs(own[..., :count] - own[..., count:]) / ranges for own in samples.values(state.solution)]
        if comm.any(any(own.max() > LARGEST_JUMP for own in shares)):
            ties = (np.abs(np.einsum("...ii->...i", terms)) for terms in samples.penalties(state.instant()))
            shares = [own * (tie[..., :count] + tie[..., count:] > 0) for own, tie in zip(shares, ties, strict=True)]
        found = comm.allgather([_largest(samples, [own[..., k] for own in shares]) for k in range(count)])
        for name, by_rank in zip(names, zip(*found, strict=True), strict=True):
            self.looks.setdefault(name, []).append(Look(state.time, duration, *max(by_rank)))

    def _judge(self, state: State) -> None:
        """One warning does for all fields, and none is needed beside that of an undershoot."""
        doubts = state.discretisation.doubts
        usual = [(look, name) for name, looks in self.looks.items() if (look := median(looks))]
        look, name = max(usual, key=lambda pair: pair[0].share, default=(None, ""))
        if look and look.share > LARGEST_JUMP and not doubts.has(Kind.NEGATIVE, name):
            when = f" at t = {look.time:.6g}" if state.discretisation.problem.transient else ""
            doubts.warn(
                Kind.UNRESOLVED,
                "mesh",
                f"The mesh is too coarse for {name}, which jumps by {look.share:.0%} of its range between cells, as "
                f"near {look.place}{when}. {FINER}",
            )

    def save(self, state: State) -> Saved:
        return Saved({**super().save(state).record, "ranges": None if self._reach is None else self._reach.tolist()})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        super().load(state, saved, case_changed)
        if self.looks and (reach := saved.record.get("ranges")):
            self._reach = np.array(reach)


class ShortWaves(_Watch):
    """The share of the velocity's strain energy that sits in the penalty on its jumps."""

    key = "short_waves"

    def __init__(self, scheme: WaveScheme, is_due: Callable[[Step], bool]) -> None:
        super().__init__(is_due)
        self._scheme = scheme

    def _look(self, state: State, samples: FaceSamples, duration: float) -> None:
        velocity, comm = state.levels[VELOCITY], state.discretisation.comm
        terms = zip(samples.batches, samples.values(velocity), samples.penalties(state.instant()), strict=True)
        energies = [((p @ v[..., None])[..., 0] * v).sum(axis=2) * batch.plus.quadrature[1] for batch, v, p in terms]
        own = sum(float(part.sum()) for part in energies), self._scheme.strain_energy(velocity.coefficients)
        found = comm.allgather((own, _largest(samples, energies)))
        in_jumps, whole = np.sum([sums for sums, _ in found], axis=0)
        share, place = float(in_jumps / whole) if whole > 0 else 0.0, max(largest for _, largest in found)[1]
        self.looks.setdefault("", []).append(Look(state.time, duration, share, place, state.figures["kinetic_energy"]))

    def _judge(self, state: State) -> None:
        looks = self.looks.get("", [])
        peak = max((look.activity for look in looks), default=0.0)
        look = median([look for look in looks if look.activity > _ACTIVE * peak])
        if look and look.share > ENERGY_IN_JUMPS:
            state.discretisation.doubts.warn(
                Kind.UNRESOLVED,
                "mesh",
                f"The waves are too short for the mesh, as near {look.place} at t = {look.time:.6g}: {look.share:.1%} "
                "of their energy is in jumps between cells, so they lose height and ring. Use a higher degree or a "
                "finer mesh, or let the sources rise more slowly.",
            )
