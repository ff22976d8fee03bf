"""Which coefficients hold on which cells and boundary faces, and the state that kernels see during one pass."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.instant import START, Instant, TimeAverage
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.space.field import Field
from lymph_mpi.space.penalty import Penalty

Values: TypeAlias = dict[str, Any]  # name -> Coefficient, or plain text such as a boundary's kind


@dataclass(frozen=True, eq=False)
class Materials:
    """Cells and faces with equal coefficients share one entry of `tables`. A face's entry includes its cell's."""

    tables: Sequence[Values]
    of_cell: Array  # (cells,), ghosts included
    of_boundary: Array  # one for each of the mesh's boundary sides

    @classmethod
    def uniform(cls, mesh: LocalMesh, values: Values) -> "Materials":
        return cls([values], np.zeros(mesh.count, dtype=int), np.zeros(len(mesh.boundary_sides), dtype=int))


DIFFUSIVE_FLUX = "the diffusive flux"  # in the table of a system: a function of (species' name, u, cell)


class Dependence(IntEnum):
    NONE, TIME, SOLUTION = range(3)


@dataclass
class Reads:
    """What the kernels of one pass have asked for."""

    time: bool = False
    dependence: Dependence = Dependence.NONE  # the most that a coefficient depended on


@dataclass(frozen=True)
class Scene:
    """What one pass shows to kernels."""

    at: Instant
    tables: Sequence[Values]
    fields: Mapping[str, Field]
    reads: Reads


class Context:
    """Batches outlive a pass, so they find its scene here. It holds for the length of a `showing` block."""

    def __init__(self, tables: Sequence[Values], penalty: Penalty) -> None:
        self.penalty = penalty
        self._scenes = [Scene(START, tables, {}, Reads())]

    @property
    def scene(self) -> Scene:
        return self._scenes[-1]

    @contextmanager
    def showing(self, at: Instant | None = None, **others: Any) -> Iterator[None]:
        """The present scene, with another instant or other members."""
        self._scenes.append(replace(self.scene, at=at or self.scene.at, **others))
        try:
            yield
        finally:
            self._scenes.pop()

    def mean_over(self, times: TimeAverage, compute: Callable[[], Array]) -> Array:
        """Of an array that depends on the data's time."""
        terms = []
        for time, weight in times:
            with self.showing(self.scene.at.with_data_at(time)):
                terms.append(weight * compute())
        return sum(terms[1:], terms[0])
