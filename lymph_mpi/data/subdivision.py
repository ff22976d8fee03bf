"""Subdivide patches and tiles where data vary faster than their rule can follow, as a narrow source does."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, folded, groups
from lymph_mpi.assembly.assembler import Selection
from lymph_mpi.assembly.batcher import Batcher
from lymph_mpi.data.pieces import Piece
from lymph_mpi.data.round_off import is_round_off, jitter
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.errors import name_point
from lymph_mpi.expressions.intervals import UNKNOWN, Interval, bounds
from lymph_mpi.expressions.variables import COORDINATES, CellArray, Normal, Variable
from lymph_mpi.mesh.geometry.multilinear import halved
from lymph_mpi.parallel.communicator import Communicator

_TOLERANCE = 1e-4  # of the data's total size, for each part
_UNRESOLVED = 0.15  # of that size: what the two rules may still disagree by in the end
_DEPTH, _MOST_PARTS = 24, 30_000
_PARTS_AT_ONCE, _TIMES_AT_ONCE = 4000, 9


class Parts(NamedTuple):
    """Patches or tiles, or parts of them, with what the data come to on each."""

    places: Array
    corners: Array
    integral: Array  # (parts, components)
    size: Array  # the integral of the absolute value
    error: Array  # between two rules
    hidden: Array  # what the formula's bounds allow beyond the values seen

    def take(self, chosen: Array) -> "Parts":
        return Parts(*(column[chosen] for column in self))


def _joined(parts: Sequence[Parts]) -> Parts:
    return parts[0] if len(parts) == 1 else Parts(*map(np.concatenate, zip(*parts, strict=True)))


def totals_by_label(comm: Communicator, figures: Iterable[tuple[str, Sequence[float]]]) -> dict[str, Array]:
    """Collective."""
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(1))
    for label, values in (each for own in comm.allgather(list(figures)) for each in own):
        totals[label] = totals[label] + values
    return totals


class _Nodes:
    """Two rules on some parts, which serve any time. The weights of the rougher one are negated."""

    def __init__(self, batcher: Batcher, piece: Piece, places: Array, corners: Array) -> None:
        self._piece, self._places, self._corners = piece, places, corners
        (rough, rough_weights), (points, weights) = (piece.rule(batcher, corners, count) for count in (2, 3))
        both = np.concatenate([points, rough], axis=2), np.concatenate([weights, -rough_weights], axis=1)
        self._batch = piece.at(batcher, places, both)
        self._weights, self._fine = np.ascontiguousarray(both[1].T), weights.shape[1]  # (nodes, parts)
        self._measure = self._weights[: self._fine].sum(axis=0)
        # Slightly shrunk, so that a jump along a face does not count for the cell.
        low, high = folded(np.minimum, corners, 1), folded(np.maximum, corners, 1)
        centre = batcher.mesh.centroid[self._batch.cells]
        self._box = (centre + low + 1e-6 * (high - low)).T.copy(), (centre + high - 1e-6 * (high - low)).T.copy()

    def _range(self, time: float, name: Variable) -> Interval:
        if name in COORDINATES:
            return self._box[0][COORDINATES.index(name)], self._box[1][COORDINATES.index(name)]
        if isinstance(name, CellArray | Normal):
            return self._batch.look_up(name).min(axis=1), self._batch.look_up(name).max(axis=1)
        return (np.float64(time),) * 2 if name == "t" else UNKNOWN

    def examined(self, time: float) -> Parts:
        values = np.ascontiguousarray(self._piece.values(self._batch, time).swapaxes(1, 2))
        hidden = np.zeros(len(self._places))
        for formula, seen in zip(self._piece.data.entries, values, strict=True):
            least, most = bounds(formula, partial(self._range, time))
            lowest, highest = seen.min(axis=0), seen.max(axis=0)
            beyond = np.maximum(most - highest, lowest - least)
            hidden += np.where(np.isfinite(beyond) & (beyond > 3 * (highest - lowest)), beyond, 0)
        terms = values * self._weights
        own = terms[:, : self._fine]
        error, size = np.abs(terms.sum(axis=1)).sum(axis=0), np.abs(own).sum(axis=(0, 1))
        return Parts(self._places, self._corners, own.sum(axis=1).T, size, error, hidden * self._measure)


def _examined(batcher: Batcher, piece: Piece, places: Array, corners: Array, times: Sequence[float]) -> list[Parts]:
    """At each of the times."""
    runs = [slice(start, start + _PARTS_AT_ONCE) for start in range(0, len(places), _PARTS_AT_ONCE)]
    rules = (_Nodes(batcher, piece, places[run], corners[run]) for run in runs)
    found = [[nodes.examined(time)[2:] for time in times] for nodes in rules]
    return [Parts(places, corners, *map(np.concatenate, zip(*own, strict=True))) for own in zip(*found, strict=True)]


def _first_looks(batcher: Batcher, pieces: Sequence[Piece], times: Sequence[float]) -> list[list[Parts]]:
    """The whole patches or tiles, by time and piece. Collective."""
    with batcher.space.comm.together():
        by_piece = [_examined(batcher, piece, *piece.shapes(batcher, piece.places), times) for piece in pieces]
    return [[own[k] for own in by_piece] for k in range(len(times))]


def _jitter(batcher: Batcher, piece: Piece, parts: Parts, time: float) -> list[float]:
    some = parts.take(np.arange(len(parts.places))[:: len(parts.places) // 200 + 1])
    points, weights = piece.rule(batcher, some.corners, 2)
    return jitter(lambda share: piece.values(piece.at(batcher, some.places, (points * (1 + share), weights)), time))


class Subdivision:
    """For each piece, `parts` cover its places, and `cut` lists those places that needed it.

    It does not depend on the degrees. `sizes` has the integral of the absolute value, by label.
    `subdivisions` makes them, which is collective.
    """

    def __init__(
        self, batcher: Batcher, pieces: Sequence[Piece], time: float, wholes: Sequence[Parts], doubts: Doubts | None
    ) -> None:
        self.pieces, self.time, comm = pieces, time, batcher.space.comm
        active = list(wholes)
        done: list[list[Parts]] = [[] for _ in pieces]
        self.cut = [piece.places[:0] for piece in pieces]
        tolerance = min(_TOLERANCE, 2 * batcher.method.data_error)
        for depth in range(_DEPTH + 1):
            sizes = (sum(float(p.size.sum()) for p in (a, *d)) for a, d in zip(active, done, strict=True))
            self.sizes = totals_by_label(comm, ((p.label, [size]) for p, size in zip(pieces, sizes, strict=True)))
            for k, (piece, parts) in enumerate(zip(pieces, active, strict=True)):
                doubtful = np.maximum(parts.error, parts.hidden) > tolerance * self.sizes[piece.label]
                done[k].append(parts.take(~doubtful) if doubtful.any() else parts)
                active[k] = parts.take(doubtful)
            counts = ((p.label, [a.corners[..., 0].size]) for p, a in zip(pieces, active, strict=True) if len(a.places))
            children = totals_by_label(comm, counts)
            if not children:
                break
            noise = self._round_off(batcher, active) if depth == 0 else set()
            with comm.together():
                for k, (piece, parts) in enumerate(zip(pieces, active, strict=True)):
                    if piece.label in noise:
                        parts = parts._replace(error=0 * parts.error)
                    if depth == _DEPTH or children[piece.label] > _MOST_PARTS or piece.label in noise:
                        done[k].append(parts)
                        active[k] = parts.take(parts.places[:0])
                    elif len(parts.places):
                        self.cut[k] = np.union1d(self.cut[k], parts.places)
                        places = np.repeat(parts.places, parts.corners.shape[1])
                        (active[k],) = _examined(batcher, piece, places, halved(parts.corners), [time])
        self.parts = list(map(_joined, done))
        if doubts:
            self._warn_of_what_is_left(batcher, doubts)

    def _round_off(self, batcher: Batcher, doubtful: Sequence[Parts]) -> set[str]:
        with batcher.space.comm.together():
            pairs = [(piece, parts) for piece, parts in zip(self.pieces, doubtful, strict=True) if len(parts.places)]
            counts = [(piece.label, _jitter(batcher, piece, parts, self.time)) for piece, parts in pairs]
        return {label for label, own in totals_by_label(batcher.space.comm, counts).items() if is_round_off(own)}

    def _warn_of_what_is_left(self, batcher: Batcher, doubts: Doubts) -> None:
        pairs = list(zip(self.pieces, self.parts, strict=True))
        errors = totals_by_label(batcher.space.comm, ((piece.label, [parts.error.sum()]) for piece, parts in pairs))
        for label in sorted(label for label, error in errors.items() if error > _UNRESOLVED * self.sizes[label]):
            own = (_complaint(batcher, piece, parts) for piece, parts in pairs if piece.label == label)
            doubts.warn(Kind.UNRESOLVED, label, next(own, None))

    def improvements(self, batcher: Batcher, common: int | None = None) -> list[tuple[Piece, Selection, Selection]]:
        """Where the usual rule misses: the batches of the parts, and those that they replace.

        The rule is that of the cells' degrees, or of a `common` one.
        """
        comm, extra, space = batcher.space.comm, batcher.method.extra_points, batcher.space
        found, misses = [], []
        with comm.together():
            for piece, cut, parts in zip(self.pieces, self.cut, self.parts, strict=True):
                if not len(cut):
                    continue
                parts = parts.take(np.isin(parts.places, cut))
                miss = np.zeros((len(cut), parts.integral.shape[1]))
                np.add.at(miss, np.searchsorted(cut, parts.places), parts.integral)
                for degree, rows in groups(np.maximum(space.degrees[piece.cells(batcher, cut)], common or 1)):
                    places, corners = piece.shapes(batcher, cut[rows])
                    rule = piece.rule(batcher, corners, degree + 1 + extra)
                    usual = (piece.values(piece.at(batcher, places, rule), self.time) * rule[1]).sum(axis=2)
                    np.subtract.at(miss, np.searchsorted(cut, places), usual.T)
                found.append((piece, cut, parts))
                misses.append((piece.label, [np.abs(miss).sum()]))
        missed = totals_by_label(comm, misses)
        return [
            _selections(batcher, *each)
            for each in found
            if missed[each[0].label] > batcher.method.data_error * self.sizes[each[0].label]
        ]


def subdivisions(
    batcher: Batcher, pieces: Sequence[Piece], times: Sequence[float], doubts: Doubts | None = None
) -> Iterator[Subdivision]:
    """At each of the times, for less than one by one. Collective."""
    for start in range(0, len(times), _TIMES_AT_ONCE):
        some = times[start : start + _TIMES_AT_ONCE]
        for time, wholes in zip(some, _first_looks(batcher, pieces, some), strict=True):
            yield Subdivision(batcher, pieces, time, wholes, doubts)


def _selections(batcher: Batcher, piece: Piece, cut: Array, parts: Parts) -> tuple[Piece, Selection, Selection]:
    extra, batches = batcher.method.extra_points, list[Any]()
    parts = parts.take(np.argsort(parts.places, kind="stable"))
    for degree, rows in groups(batcher.space.degrees[piece.cells(batcher, parts.places)]):
        places, rule = parts.places[rows], piece.rule(batcher, parts.corners[rows], max(degree + 1, 3))
        batches += batcher.boundary(places, 0, given=rule) if piece.on_faces else batcher.custom(places, *rule)
    if piece.on_faces:
        return (
            piece,
            Selection(boundary=batches),
            Selection(boundary=list(batcher.boundary(cut, extra, common=batcher.common_degree))),
        )
    return piece, Selection(batches), Selection(list(batcher.patches(cut, extra)))


def _complaint(batcher: Batcher, piece: Piece, parts: Parts) -> str:
    worst = parts.error.argmax()
    point = batcher.mesh.centroid[piece.cells(batcher, parts.places[worst])] + parts.corners[worst].mean(axis=0)
    return (
        f"{piece.data.name} varies too fast to be integrated, as near {name_point(point, 4)}. "
        "Use a finer mesh, or replace what oscillates by its mean."
    )
