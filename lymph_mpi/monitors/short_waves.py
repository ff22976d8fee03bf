"""Warn when waves are too short for the mesh."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.checks.face_samples import near_sources
from lymph_mpi.checks.places import name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.monitors.looks import Look, Watch, median
from lymph_mpi.monitors.waves import Dispersion
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.roles import Saved, as_columns, from_columns
from lymph_mpi.stepping.state import VELOCITY, State, Step
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.scheme import WaveScheme

ENERGY_IN_JUMPS = 1e-3  # of the velocity's strain energy
MESH_LAG = 0.1  # radians, at which a pulse has lost about a tenth of its height
_LAG_BESIDE_JUMPS = 0.05  # below it, jumps are those of stiff modes that the start has set ringing
_SMOOTHER = 2  # about how much less of a wave's displacement than of its velocity is in the highest modes
_SHOCK = 0.1  # of the strain energy in jumps, as behind a sudden load. That rings, however short the way
_RESOLVED = 1e-4  # of the kinetic energy in the highest modes; below it the jumps do not count
_ACTIVE = 0.01  # of the peak of the kinetic energy; below it the waves have gone
_BEFORE = "_at_last_look"  # after the fields' names in a snapshot


class _Energies(NamedTuple):
    """On one rank."""

    part: float
    whole: float
    largest: tuple[float, str]  # of the terms of the part, with its place


class _OwnLook(NamedTuple):
    time: float
    duration: float
    activity: float
    in_modes: _Energies
    moved_in_modes: _Energies | None  # of the change since the last look
    in_jumps: _Energies


def _share(by_rank: Sequence[_Energies]) -> tuple[float, str]:
    parts, wholes, places = zip(*by_rank, strict=True)
    return sum(parts) / sum(wholes) if sum(wholes) > 0 else 0.0, max(places)[1]


class ShortWaves(Watch):
    """Two signs of them: the velocity's energy in jumps, and in the modes of the highest degree.

    A large penalty hides the first. Half of the second share is how much too slow or too fast the waves run.
    """

    key = "short_waves"

    def __init__(self, scheme: WaveScheme, dispersion: Dispersion, is_due: Callable[[Step], bool]) -> None:
        super().__init__(is_due)
        self._scheme, self._dispersion = scheme, dispersion
        self._highest: tuple[Array, Array] | None = None  # the unknowns that count, and their cells
        self._before: Field | None = None  # the solution at the last look
        self._waiting: list[_OwnLook] = []  # explicit steps are too short for a further collective call

    def begin(self, state: State) -> None:
        super().begin(state)
        self._samples_of(state).penalties(state.instant())

    def follow(self, transfer: Transfer) -> None:
        super().follow(transfer)
        self._highest = self._before = None

    def _look(self, state: State, duration: float) -> None:
        now, before = state.solution, self._before
        self._before = now
        modes = self._in_highest_modes(state, state.levels[VELOCITY].coefficients)
        moved = None if before is None else self._in_highest_modes(state, now.coefficients - before.coefficients)
        activity = state.figures["kinetic_energy"]
        self._waiting.append(_OwnLook(state.time, duration, activity, modes, moved, self._in_jumps(state)))

    def _add_up(self, state: State) -> None:
        waiting, self._waiting = self._waiting, []
        for by_rank in zip(*state.discretisation.comm.allgather(waiting), strict=True):
            first, modes = by_rank[0], _share([own.in_modes for own in by_rank])
            if first.moved_in_modes:
                # Stiff modes that the start has set ringing show in the velocity, but move next to nothing.
                moved, place = _share([own.moved_in_modes for own in by_rank])
                modes = min(modes, (_SMOOTHER * moved, place))
            jumps = _share([own.in_jumps for own in by_rank]) if modes[0] > _RESOLVED else (0.0, "")
            for name, (share, place) in (("modes", modes), ("jumps", jumps)):
                self.looks.setdefault(name, []).append(Look(first.time, first.duration, share, place, first.activity))

    def save(self, state: State) -> Saved:
        self._add_up(state)
        # Most snapshots fall on a look, and then need no second copy of the solution.
        columns = as_columns(self._before, _BEFORE) if self._before and not self._has_looked_at(state) else {}
        return Saved(super().save(state).record, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        super().load(state, saved, case_changed)
        stored = from_columns(saved.columns, state.solution.space, _BEFORE)
        self._before = state.solution if self._has_looked_at(state) else stored

    def _has_looked_at(self, state: State) -> bool:
        return bool(self.looks) and self._last == state.time

    def _in_highest_modes(self, state: State, motion: Array) -> _Energies:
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
        return _Energies(float(energies.sum()), float(whole.sum()), largest)

    def _in_jumps(self, state: State) -> _Energies:
        velocity, samples = state.levels[VELOCITY], self._samples_of(state)
        terms = zip(samples.batches, samples.values(velocity), samples.penalties(state.instant()), strict=True)
        energies = [((p @ v[..., None])[..., 0] * v).sum(axis=2) * batch.plus.quadrature[1] for batch, v, p in terms]
        part, whole = sum(float(own.sum()) for own in energies), self._scheme.strain_energy(state)
        return _Energies(part, whole, samples.largest(energies))

    def _usual(self, name: str) -> Look | None:
        looks = self.looks.get(name, [])
        peak = max((look.activity for look in looks), default=0.0)
        return median([look for look in looks if look.activity > _ACTIVE * peak])

    def _judge(self, state: State) -> None:
        self._add_up(state)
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
