"""Warn when the mesh is too coarse. The jumps of the solution across faces show that, whatever its sign or zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.checks.face_samples import FaceSamples, near_sources
from lymph_mpi.checks.places import FINER, name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.monitors.waves import Dispersion
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.space.modes import extremes
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import VELOCITY, Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.scheme import WaveScheme

LARGEST_JUMP = 0.05  # of a field's range
ENERGY_IN_JUMPS = 1e-3  # of the velocity's strain energy
MESH_LAG = 0.1  # radians, at which a pulse has lost about a tenth of its height
_LAG_BESIDE_JUMPS = 0.05  # below it, jumps are those of stiff modes that the start has set ringing
_SMOOTHER = 2  # about how much less of a wave's displacement than of its velocity is in the highest modes
_SHOCK = 0.1  # of the strain energy in jumps, as behind a sudden load. That rings, however short the way
_RESOLVED = 1e-4  # of the kinetic energy in the highest modes; below it the jumps need no look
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

    def _look(self, state: State, duration: float) -> None:
        names, comm, spans = list(state.solution.space.ranks), state.discretisation.comm, self._ranges(state)
        count, samples = len(names), self._samples_of(state)
        shares = [np.abs(own[..., :count] - own[..., count:]) / spans for own in samples.values(state.solution)]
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
    """Two signs of them: the velocity's energy in jumps, and in the modes of the highest degree.

    A large penalty hides the first. Half of the second share is how much too slow or too fast the waves run.
    """

    key = "short_waves"

    def __init__(self, scheme: WaveScheme, dispersion: Dispersion, is_due: Callable[[Step], bool]) -> None:
        super().__init__(is_due)
        self._scheme, self._dispersion = scheme, dispersion
        self._highest: tuple[Array, Array] | None = None  # the unknowns that count, and their cells
        self._before: Array | None = None  # the solution at the last look

    def follow(self, transfer: Transfer) -> None:
        super().follow(transfer)
        self._highest = self._before = None

    def _look(self, state: State, duration: float) -> None:
        modes = self._in_highest_modes(state, state.levels[VELOCITY].coefficients)
        # Stiff modes that the start has set ringing show in the velocity, but move next to nothing.
        if self._before is not None and modes[0] > _RESOLVED:
            moved, place = self._in_highest_modes(state, state.solution.coefficients - self._before)
            modes = min(modes, (_SMOOTHER * moved, place))
        self._before = state.solution.coefficients
        jumps = self._in_jumps(state) if modes[0] > _RESOLVED else (0.0, "")
        for name, (share, place) in (("modes", modes), ("jumps", jumps)):
            look = Look(state.time, duration, share, place, state.figures["kinetic_energy"])
            self.looks.setdefault(name, []).append(look)

    def _in_highest_modes(self, state: State, motion: Array) -> tuple[float, str]:
        space, mesh = state.solution.space, state.discretisation.mesh
        if self._highest is None:
            cells = np.flatnonzero(~near_sources(state.discretisation)[: mesh.owned])
            lower = space.basis.modes(space.degrees[cells] - 1) * space.components[cells]
            counts = space.sizes[cells] - lower
            self._highest = ranges(space.offsets[cells] + lower, counts), np.repeat(cells, counts)
        unknowns, cells = self._highest
        whole = self._scheme.kinetic_energies(motion)
        energies = whole[unknowns]
        largest = (float(energies.max()), name_of(mesh.centroid[cells[energies.argmax()]])) if len(cells) else (0.0, "")
        return _share(mesh.comm, float(energies.sum()), float(whole.sum()), largest)

    def _in_jumps(self, state: State) -> tuple[float, str]:
        velocity, samples = state.levels[VELOCITY], self._samples_of(state)
        terms = zip(samples.batches, samples.values(velocity), samples.penalties(state.instant()), strict=True)
        energies = [((p @ v[..., None])[..., 0] * v).sum(axis=2) * batch.plus.quadrature[1] for batch, v, p in terms]
        part, whole = sum(float(own.sum()) for own in energies), self._scheme.strain_energy(velocity.coefficients)
        return _share(state.discretisation.comm, part, whole, _largest(samples, energies))

    def _usual(self, name: str) -> Look | None:
        looks = self.looks.get(name, [])
        peak = max((look.activity for look in looks), default=0.0)
        return median([look for look in looks if look.activity > _ACTIVE * peak])

    def _judge(self, state: State) -> None:
        modes, jumps = self._usual("modes"), self._usual("jumps")
        if modes is None or jumps is None:
            return
        lag = modes.share / 2 * self._dispersion.phase
        if jumps.share > (ENERGY_IN_JUMPS if lag > _LAG_BESIDE_JUMPS else _SHOCK):
            look, sign = jumps, f"{min(jumps.share, 1):.1%} of their energy is in jumps between cells"
        elif lag > MESH_LAG:
            look, sign = modes, f"its cells shift their phase by about {lag:.1g} radians on the way"
        else:
            return
        state.discretisation.doubts.warn(
            Kind.UNRESOLVED,
            "mesh",
            f"The waves are too short for the mesh, as near {look.place} at t = {look.time:.6g}: {sign}, so they lose "
            "height and ring. Use a higher degree or a finer mesh, or let the sources rise more slowly.",
        )


def _share(comm: Communicator, part: float, whole: float, largest: tuple[float, str]) -> tuple[float, str]:
    """From each rank's terms; and the place where the part is largest. Collective."""
    parts, wholes, places = zip(*comm.allgather((part, whole, largest)), strict=True)
    return sum(parts) / sum(wholes) if sum(wholes) > 0 else 0.0, max(places)[1]
