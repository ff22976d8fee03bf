"""The load vector at any time, at a cost only where and when it is not zero.

Data of the form Σ g(t) h(x) are integrated once. Only the rest is integrated at each time, on the cells where it can
differ from zero.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler, Selection
from lymph_mpi.assembly.points import CellPoints
from lymph_mpi.data.corrections import LoadSubdivisions, corrections
from lymph_mpi.data.pieces import Piece, is_boundary_value, pieces_of
from lymph_mpi.data.subdivision import Subdivision, subdivisions
from lymph_mpi.doubts import Doubts
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import uses_callable
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.evaluation import evaluate, value_of
from lymph_mpi.expressions.graph import ONE, ZERO, Expression, apply, constant
from lymph_mpi.expressions.separation import separate, support
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import START, Instant, TimeAverage
from lymph_mpi.kernels.materials import Values
from lymph_mpi.problem.compiled_sources import CompiledSources
from lymph_mpi.problem.entries import PointSource
from lymph_mpi.problem.point_sources import source_batches
from lymph_mpi.problem.problem import Problem
from lymph_mpi.space.space import Space


@functools.lru_cache(maxsize=1024)
def _split(data: Coefficient) -> dict[Expression, Coefficient] | None:
    parts = [terms for entry in data.entries if (terms := separate(entry)) is not None]
    if len(parts) < len(data.entries):
        return None
    factors = dict.fromkeys(factor for terms in parts for factor in terms)
    return {
        factor: Coefficient(data.name, data.shape, tuple(terms.get(factor, ZERO) for terms in parts), data.on_boundary)
        for factor in factors
    }


@functools.lru_cache(maxsize=1024)
def _support(entries: tuple[Expression, ...], in_time: bool) -> Expression:
    known = (
        (lambda names: names <= {"t"})
        if in_time
        else (lambda names: not any(name == "t" or isinstance(name, Solution) for name in names))
    )
    return functools.reduce(lambda a, b: apply("or", a, b), (support(entry, known) for entry in entries), ZERO)


class Loads:
    """`keys` limits the data that `form` reads. Making one and calling it are collective."""

    _is_sound: bool  # once constant data have been found finite

    def __init__(
        self,
        problem: Problem,
        assembler: Assembler,
        form: Form,
        space: Space,
        keys: Sequence[str] | None,
        changing: Instant | None,
        known: LoadSubdivisions,
        doubts: Doubts,
        points: Callable[[], CellPoints] | None = None,
    ) -> None:
        """`changing` is any instant, if some coefficients change, and the boundary terms with them.

        Given a way to the `points`, the sources of a scalar model's whole load may be compiled.
        """
        self._first, self._changes = changing or START, changing is not None
        self._recent: dict[float, Array] = {}
        # Terms that are derived from an exact solution may cancel to noise, and there the errors tell the truth.
        self._doubts = None if problem.exact else doubts
        self._problem, self._assembler, self._form, self._space = problem, assembler, form, space
        tables = assembler.materials.tables
        self._without_data = [t | {key: t[key].map(lambda _: ZERO) for key in t["loads"]} for t in tables]
        self._terms: list[tuple[Expression, str, Array | slice, Array]] = []
        separable: dict[Expression, list[Values]] = {}
        rest: list[Values] = [{} for _ in tables]
        opaque = keys is None and not form.trusted and (changing or self._goes_beyond_its_data())
        for number, table in enumerate([] if opaque else tables):
            for key in table["loads"]:
                if table[key].is_zero or (key in self._local_keys(table) if keys is None else key not in keys):
                    continue
                terms = (
                    None if table[key].fields or (changing and is_boundary_value(table, key)) else _split(table[key])
                )
                if terms is None:
                    rest[number][key] = table[key]
                for factor, part in (terms or {}).items():
                    separable.setdefault(factor, [{} for _ in tables])[number][key] = part
        with assembler.visiting(self._first):
            for factor, data in separable.items():
                name = next(value.name for values in data for value in values.values())
                self._add_term(factor, name, data, self._where(data))
        self._follow_narrow_factors(separable, known)
        for source in problem.point_sources if keys is None else ():
            self._add_point_source(source)
        self._rest = [zeros | values for zeros, values in zip(self._without_data, rest, strict=True)]
        self._gate = _support(tuple(e for values in rest for value in values.values() for e in value.entries), True)
        self._rest_where = self._where(rest, self._supported_cells(rest))
        self._rest_pieces = self._pieces(rest)
        self._known, self._rest_is_narrow = known, self._is_narrow(known)
        if opaque:
            self._rest, self._gate, self._rest_where = list(tables), ONE, assembler.everything
        self._classify()
        with assembler.visiting():
            self._compiled = self._compile(points, rest) if points and form.trusted and not changing else None

    def _compile(self, points: Callable[[], CellPoints], rest: Sequence[Values]) -> CompiledSources | None:
        keys = {name: key for name, key in self._problem.model.sources.items() if name in self._space.ranks}
        sources = [{key: value for key, value in values.items() if key in keys.values()} for values in rest]
        is_worth_it = any(sources) and CompiledSources.can_serve(self._space.mesh, sources)
        return CompiledSources(points(), keys, sources) if is_worth_it else None

    def _remembered_rest(self, time: float, at: Instant) -> Array:
        """The indicator and a repeated step ask again for the ends of the last step."""
        if time not in self._recent or self._changes:
            with self._assembler.batcher.context.showing(at.with_data_at(time)):
                self._recent = dict(list(self._recent.items())[-1:]) | {time: self._of_the_rest(time)}
        return self._recent[time]

    def _of_the_rest(self, time: float) -> Array:
        """Where a compiled source has no value, the assembler says why, or takes its limit."""
        in_cells = self._compiled(time) if self._compiled else None
        if in_cells is None or not np.isfinite(in_cells.sum()):
            return self._assembler.local_vector(self._form, self._rest_where, self._space)
        return in_cells + self._assembler.local_vector(self._form, self._rest_where._replace(cell=()), self._space)

    def _pieces(self, data: Sequence[Values], label: str = "") -> list[Piece]:
        return list(pieces_of(self._assembler.materials, self._space.mesh.owned, data, label))

    def _corrections(self, subdivision: Subdivision, at: Instant) -> list[tuple[Piece, Array]]:
        return corrections(self._assembler, self._form, self._space, self._without_data, subdivision, at)

    def _follow_narrow_factors(self, separable: Mapping[Expression, Sequence[Values]], known: LoadSubdivisions) -> None:
        if known.steady is None:
            # Ranks know a factor in time by its place among those of its formula.
            pieces = []
            for factor, data in separable.items():
                for piece in self._pieces(data):
                    place = list(_split(self._assembler.materials.tables[piece.table][piece.key]) or ()).index(factor)
                    pieces.append(replace(piece, label=f"{piece.label} {place}", factor=factor))
            (known.steady,) = subdivisions(self._assembler.batcher, pieces, [0.0], self._doubts)
        for piece, correction in self._corrections(known.steady, self._first):
            self._terms.append((piece.factor, piece.data.name, slice(None), correction))

    def _is_narrow(self, known: LoadSubdivisions) -> bool:
        """Whether at one of a few times the usual rule misses the data that are not separable."""
        pieces, batcher, comm = self._rest_pieces, self._assembler.batcher, self._space.comm
        if known.moving is None:
            times = np.linspace(*self._problem.span, 1024)
            acts = np.ones(1) if uses_callable(self._gate) else value_of(self._gate, t=times)
            acting = times[comm.max(np.broadcast_to(acts * bool(pieces), times.shape)) > 0]
            chosen = np.unique(acting[[int(share * len(acting)) for share in (0.03, 0.5, 0.97) if len(acting)]])
            known.moving = list(subdivisions(batcher, pieces, chosen.tolist()))
        top = comm.max(int(self._space.degrees.max(initial=1))) if known.adaptive else None
        if top is None or top not in known.narrow:
            known.narrow[top] = comm.any([each for each in known.moving if each.improvements(batcher, top)])
        return known.narrow[top]

    def _goes_beyond_its_data(self) -> bool:
        """Whether a user's kernels read the time, or give a load without data. Then nothing can be split or skipped."""
        with self._assembler.visiting(tables=self._without_data) as reads:
            unloaded = self._assembler.local_vector(self._form, self._assembler.select(), self._space)
        beyond = self._space.comm.any(reads.time or unloaded.any())
        if beyond and self._problem.point_sources:
            raise InputError(
                "With a [[point_source]], every term of a load kernel must be a load parameter times a function of x."
            )
        return beyond

    def _local_keys(self, table: Values) -> list[str]:
        model = self._problem.media[table["medium"]]
        return [model.sources.get(name, "") for name in model.local_fields]

    def _where(self, data: Sequence[Values], supported: Array | None = None) -> Selection:
        """Where these data act; with `supported`, as batches that are kept."""
        assembler, materials = self._assembler, self._assembler.materials
        in_volume = [set(self._problem.media[table["medium"]].sources.values()) for table in materials.tables]
        cells = np.array([bool(values) for values in data], dtype=bool)[materials.of_cell]
        on_faces = np.array([bool(v.keys() - own) for v, own in zip(data, in_volume, strict=True)], dtype=bool)
        faces = on_faces[materials.of_cell[self._space.mesh.face_cells]].any(axis=1)
        cells = cells if supported is None else cells & supported
        chosen = assembler.select(
            cells, faces=faces, boundary=on_faces[materials.of_boundary], keep=supported is not None
        )
        return chosen._replace(cell=assembler.everything.cell) if supported is not None and cells.all() else chosen

    def _supported_cells(self, rest: Sequence[Values]) -> Array:
        tests = [_support(tuple(e for value in values.values() for e in value.entries), False) for values in rest]
        supported = np.array([test is ONE for test in tests], dtype=bool)[self._assembler.materials.of_cell]
        unsure = np.array([not test.is_constant for test in tests], dtype=bool)[self._assembler.materials.of_cell]
        if self._space.comm.any(unsure.any()):
            tables = [{"test": Coefficient.of("The source", test)} for test in tests]
            found = self._assembler.integrals(
                Form(lambda cell: cell.test), self._assembler.select(unsure), tables=tables
            )
            supported[: found.shape[1]] |= found[0] > 0
        return supported

    def _add_term(self, factor: Expression, name: str, data: Sequence[Values], where: Selection) -> None:
        with self._assembler.batcher.context.showing(
            tables=[a | b for a, b in zip(self._without_data, data, strict=True)]
        ):
            vector = self._assembler.local_vector(self._form, where, self._space)
        filled = np.flatnonzero(vector)
        index = filled if 4 * len(filled) < len(vector) else slice(None)
        self._terms.append((factor, name, index, vector[index]))

    def _add_point_source(self, source: PointSource) -> None:
        materials = self._assembler.materials
        takes = [
            all(key in table["loads"] and table[key].shape == total.shape for key, total in source.totals.items())
            for table in materials.tables
        ]
        where, measure = source_batches(self._assembler, source, np.array(takes, dtype=bool)[materials.of_cell])
        with self._assembler.visiting(self._first):
            for key, total in source.totals.items():
                for factor in dict.fromkeys(entry for entry in total.entries if entry is not ZERO):
                    entries = tuple(constant((entry is factor) / measure) for entry in total.entries)
                    unit = {key: Coefficient(total.name, total.shape, entries)}
                    self._add_term(factor, total.name, [unit if taken else {} for taken in takes], where)

    def __call__(self, times: TimeAverage, at: Instant = START) -> Array:
        """The mean over these times, with coefficients at the instant."""
        if self._is_sound:
            return self.unchecked(times)
        vector, assembler = np.zeros(self._space.size), self._assembler
        with assembler.visiting(at, tables=self._rest):
            sizes = np.zeros(len(self._terms))
            for time, weight in times:
                if value_of(self._gate, t=np.float64(time)):
                    vector += weight * self._remembered_rest(time, at)
                sizes += weight * self._factors(time)
            self._add_terms(sizes, vector)
        if self.is_separable:
            self._is_sound = not self._varies
            return vector
        # A pulse within a step may lie between the times that were tried.
        follow = self._rest_is_narrow or (times.rough and self._space.comm.any(self._rest_pieces))
        latest = self._known.latest = {time: found for time, found in self._known.latest.items() if time in times.times}
        missing = [time for time in times.times if time not in latest]
        new = subdivisions(assembler.batcher, self._rest_pieces, missing, self._doubts)
        for time, weight in times if follow else ():
            subdivision = latest.get(time) or next(new)
            latest |= {time: subdivision} if self._known.adaptive else {}
            for _, correction in self._corrections(subdivision, at):
                vector += weight * correction
        return vector

    def _add_terms(self, sizes: Array, vector: Array) -> None:
        for size, (_, _, index, values) in zip(sizes, self._terms, strict=True):
            # Below this, the products would be denormal numbers, which are slow and mean nothing.
            if not abs(size) <= 1e-200:
                vector[index] += size * values

    def _classify(self) -> None:
        """Alike on all ranks. A separable load makes no collective call of its own inside a `together` block."""
        has_callable = any(uses_callable(term[0]) for term in self._terms)
        has_rest = self._gate is not ZERO or bool(self._rest_pieces) or has_callable
        has_rest, self._varies = self._space.comm.max(np.array([has_rest, any(t[0].changes for t in self._terms)]))
        self.is_separable = not has_rest
        self._is_sound = False

    def unchecked(self, times: TimeAverage) -> Array:
        """Separable data then need no collective call. The caller must notice if the result is not finite."""
        if not self.is_separable:
            return self(times)
        vector, factors = np.zeros(self._space.size), tuple(term[0] for term in self._terms)
        with np.errstate(all="ignore"):
            each = [evaluate(factors, {"t": np.float64(time)}.__getitem__) for time in times.times]
            self._add_terms(np.array(times.weights) @ np.array(each, dtype=float), vector)
        return vector

    def _factors(self, time: float) -> Array:
        """(terms,)."""
        factors = evaluate(tuple(term[0] for term in self._terms), {"t": np.float64(time)}.__getitem__)
        if not np.isfinite(factors).all():
            name = self._terms[int(np.argmin(np.isfinite(factors)))][1]
            raise InputError(f"{name} is infinite or not a number at t = {time:g}. Correct the formula.")
        return np.array(factors, dtype=float)
