"""The fields of a state, and those that its model derives from it, at the points of any batch."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.algebra import BATCH_AXES, inner
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.kernels.materials import Materials
from lymph_mpi.problem.problem import Problem
from lymph_mpi.space.components import component_names
from lymph_mpi.space.field import Field
from lymph_mpi.space.method import Method
from lymph_mpi.space.norm_field import NormField
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.state import VELOCITY


def ranks_by_medium(problem: Problem) -> list[dict[str, int]]:
    """All the fields that each medium has or can derive."""
    found = []
    for model in problem.media.values():
        ranks = {name: 0 if d.norm else d.rank for name, d in model.derived_fields(problem.dimension).items()}
        if problem.transient and model.time_derivatives == 2:
            ranks |= {name + VELOCITY: rank for name, rank in model.fields.items()}
            ranks |= dict.fromkeys(model.output_fields, 0)
        found.append(ranks | dict(model.fields) | dict.fromkeys(model.local_fields, 0))
    return found


def component_words(problem: Problem) -> dict[str, tuple[str, int]]:
    """Each word by which a measure names a component, with its field and its position there."""
    words: dict[str, tuple[str, int]] = {}
    ranks = {name: rank for own in ranks_by_medium(problem) for name, rank in own.items()}
    for name, rank in sorted(ranks.items(), key=lambda item: -item[1]):
        for k, axes in enumerate(component_names(rank, problem.dimension)):
            words[f"{name}_{axes}" if rank else name] = name, k
            words |= {f"{name}[{k}]": (name, k)} if rank == 1 else {}
    return words


def field_symbols(problem: Problem) -> dict[str, Expression]:
    return {word: variable(Solution(word)) for word in component_words(problem)}


def _flat(values: Array) -> Array:
    """With one axis of components."""
    return values.reshape(-1, *values.shape[-BATCH_AXES:])


class Observer:
    """It has an assembler of its own, so that looking changes nothing for the solver. Collective."""

    def __init__(self, problem: Problem, space: Space, materials: Materials) -> None:
        self.problem, self.space = problem, space
        self.assembler = Assembler(space, materials, Method(extra_points=problem.method.extra_points))
        self._derived = [model.derived_fields(problem.dimension) for model in problem.media.values()]
        self._words = component_words(problem)

    def look_at(self, solution: Sequence[Field], time: float, fields: Mapping[str, Field]) -> None:
        """`solution` is the unknowns and perhaps the local fields, and `fields` is by name what is not derived."""
        self.at, self._unknowns, self._fields = Instant(time, tuple(solution)), solution[0], fields

    def media_with(self, words: Collection[str]) -> list[int]:
        names = {self._words[word][0] for word in words}
        return [medium for medium, ranks in enumerate(ranks_by_medium(self.problem)) if names <= ranks.keys()]

    def _values(self, name: str, batch: Any) -> Array:
        if name in self._fields:
            return _flat(batch.evaluate(self._fields[name]).value)
        derived = self._derived[batch.medium_index][name]
        values = _flat(derived.kernel(batch.evaluate(self._unknowns), batch))
        return np.sqrt((values * values).sum(axis=0, keepdims=True)) if derived.norm else values

    def components(self, words: Iterable[str], batch: Any) -> dict[str, Array]:
        wanted = {word: self._words[word] for word in words}
        values = {name: self._values(name, batch) for name in {name for name, _ in wanted.values()}}
        return {word: values[name][k] for word, (name, k) in wanted.items()}

    def stored(self, word: str) -> tuple[Field, int] | None:
        """The field that a word names, and its component there. None if it is derived."""
        name, component = self._words[word]
        return (self._fields[name], component) if name in self._fields else None

    def derived_field(self, name: str, cells: Array | None = None) -> Field:
        """With a mask `cells`, it is right only there."""
        declared = next(own[name] for own in self._derived if name in own)

        def projected(rank: int, values: Any) -> Field:
            space = self.space.with_fields([{name: rank} if name in own else {} for own in self._derived])
            where = self.assembler.select((space.sizes > 0) & (True if cells is None else cells))
            form = Form(lambda v, cell: inner(values(cell), _flat(v.value)), trusted=True)
            return Field(space, self.assembler.vector(form, where, space, at=self.at))

        def kernel(cell: Any) -> Array:
            return _flat(self._derived[cell.medium_index][name].kernel(cell.evaluate(self._unknowns), cell))

        field = projected(declared.rank, kernel)
        if not declared.norm:
            return field
        norm = projected(0, lambda cell: self._values(name, cell))
        return NormField(norm.space, norm.coefficients, of=field)
