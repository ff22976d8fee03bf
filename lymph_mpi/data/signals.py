"""How data depend on time, as functions of time alone that can be sampled and bounded."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.batcher import Batcher
from lymph_mpi.data.pieces import Piece
from lymph_mpi.expressions.calculus import uses_callable
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import Expression, postorder
from lymph_mpi.expressions.intervals import bounds
from lymph_mpi.expressions.separation import separate, unmixed
from lymph_mpi.expressions.variables import Variable


@dataclass(frozen=True, eq=False)
class Signal:
    """A formula in t, at a few points if it has other variables (points, 1). `holds` marks a value that is imposed."""

    name: str
    formula: Expression
    holds: bool = False
    frozen: Mapping[Variable, Array] = field(default_factory=dict)

    @property
    def points(self) -> int:
        return max(map(len, self.frozen.values()), default=1)

    def __call__(self, times: Array) -> Array:
        """(points, times); NaN where the formula has no value."""
        values = np.full((self.points, len(times)), np.nan)
        if not uses_callable(self.formula):
            values[:] = evaluate((self.formula,), {**self.frozen, "t": times}.__getitem__)[0]
        for k, time in enumerate(times if uses_callable(self.formula) else ()):
            # A callable takes one time. It need not cover those beyond the run, and its own faults show in the load.
            with contextlib.suppress(Exception):
                values[:, k : k + 1] = evaluate((self.formula,), {**self.frozen, "t": time}.__getitem__)[0]
        return np.where(np.isfinite(values), values, np.nan)

    def bounds(self, start: Array, end: Array) -> Array:
        """(2, points, intervals): the least and the largest values, or wider ones."""
        ends = bounds(self.formula, lambda name: (start, end) if name == "t" else (self.frozen[name],) * 2)
        return np.array([np.broadcast_to(values, (self.points, len(start))) for values in ends])

    def exceeds(self, start: Array, end: Array, low: Array, high: Array) -> Array:
        """(intervals,): whether finite bounds leave room for values outside those given (points, intervals)."""
        least, most = self.bounds(start, end)
        return (((least < low) & np.isfinite(least)) | ((most > high) & np.isfinite(most))).any(axis=0)


def time_parts(formula: Expression) -> list[Expression]:
    """The largest parts that depend on time alone."""
    return [node for node in postorder([unmixed(formula)], lambda node: node.names > {"t"}) if node.names == {"t"}]


def without_solution(data: Coefficient) -> Coefficient:
    """Of a formula in the solution, only the parts in time alone can be watched."""
    parts = tuple(part for entry in data.entries for part in time_parts(entry))
    return Coefficient(data.name, (len(parts),), parts, data.on_boundary) if data.fields else data


def signals_of(batcher: Batcher, pieces: Sequence[tuple[Piece, bool]]) -> Iterator[Signal]:
    """Each piece comes with whether its value is imposed. All ranks together give the same signals. Collective."""
    mixed = [(p, holds) for p, holds in pieces if any(separate(entry) is None for entry in p.data.entries)]
    with batcher.space.comm.together():
        own = [(piece.label, _samples(batcher, piece)) for piece, _ in mixed]
    offered = [each for part in batcher.space.comm.allgather(own) for each in part]
    for piece, holds in pieces:
        for part in dict.fromkeys(part for entry in piece.data.entries for part in time_parts(entry)):
            yield Signal(piece.data.name, part, holds)
    for piece, holds in mixed:
        alike = [found for label, found in offered if label == piece.label and piece.data.names - {"t"} <= found.keys()]
        first = np.argsort(np.concatenate([found["order"] for found in alike]))[: _count(piece.data.entries)]
        frozen = {name: np.concatenate([found[name] for found in alike])[first] for name in piece.data.names - {"t"}}
        yield from (Signal(piece.data.name, e, holds, frozen) for e in piece.data.entries if "t" in e.names)


def _count(formulas: Iterable[Expression]) -> int:
    """A callable has no parts to look at, so it is watched at more points."""
    return 256 if any(map(uses_callable, formulas)) else 8


def _samples(batcher: Batcher, piece: Piece) -> dict[Variable, Array]:
    """The variables at one point in each of the places that come first in a scrambled order of all ranks' places."""
    mesh, cells = batcher.mesh, piece.cells(batcher, piece.places)
    side = mesh.boundary_sides[piece.places] - mesh.side_offsets[cells] if piece.on_faces else 0
    order = (mesh.numbers[cells] * 0.6180339887498949 + side * 0.4142135623730951) % 1
    chosen = np.argsort(order)[: _count(piece.data.entries)]
    chosen.sort()
    places, corners = piece.shapes(batcher, piece.places[chosen])
    first = np.unique(places, return_index=True)[1]
    batch = piece.at(batcher, places[first], piece.rule(batcher, corners[first], 1))
    return {name: batch.look_up(name) for name in piece.data.names - {"t"}} | {"order": order[chosen]}
