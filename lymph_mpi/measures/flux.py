"""The method's own flux: the terms of the weak form on some faces, tested with the constant function.

Those of all other faces and of the cells' gradients then cancel, so it balances sources and storage to round-off.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Selection
from lymph_mpi.assembly.batcher import Batches
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.algebra import Pair
from lymph_mpi.kernels.cell_batch import per_item
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.measures.place import Place
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field, own_integral
from lymph_mpi.stepping.state import Stage


class Flux:
    """The inflow of a field into the cells of a place, or the force on them. All is collective."""

    def __init__(self, discretisation: Discretisation, field: str, place: Place, at: Instant) -> None:
        self._discretisation, self.field = discretisation, field
        space, mesh, assembler = discretisation.space, discretisation.mesh, discretisation.assembler
        with space.comm.together():
            cells = place.cells(space, [medium for medium, fields in enumerate(space.media) if field in fields])
            outer, inner = place.faces(space, cells)
            if cells[mesh.face_cells[inner]].all(axis=1).any():
                raise InputError(
                    f"{place.name}.on names inner faces, where what enters one cell leaves the other. Add 'regions' "
                    "with the side that the flux enters."
                )
        place.require(space, len(outer) + len(inner))
        self._cells, self._has_inner = cells[: mesh.owned], space.comm.any(len(inner))
        self._taken = np.zeros(len(mesh.side_cell), dtype=bool)
        self._taken[mesh.boundary_sides[outer]] = self._taken[mesh.face_sides[inner]] = True
        batcher, extra = assembler.batcher, assembler.method.extra_points
        self._where = Selection(
            interior=Batches(lambda: batcher.faces(inner, extra), assembler.budget),
            boundary=Batches(lambda: batcher.boundary(outer, extra), assembler.budget),
        )
        load = discretisation.forms["load"]
        on_faces = Form(
            None,
            self._only_taken(load.interior if self._has_inner else None),
            self._only_taken(load.boundary),
            load.trusted,
        )
        self._loads = discretisation.loads_of(on_faces, at)

    def _only_taken(self, kernel: Kernel | None) -> Kernel | None:
        of_sides = self._taken  # the form must not refer back to its owner

        def restricted(v: Any, face: Any) -> Any:
            taken = of_sides[face.sides[0].numbers]
            term = kernel(v, face) if kernel and taken.any() else None
            return None if term is None else term * per_item(taken)

        return kernel and restricted

    def _face_terms(self, name: str, u: Field, at: Instant) -> Array:
        """The product of a matrix's face terms with a field."""
        form = self._discretisation.forms[name]
        inner, outer = form.interior, form.boundary
        applied = Form(
            None,
            inner and (lambda v, face: inner(Pair(face.plus.evaluate(u), face.minus.evaluate(u)), v, face)),
            outer and (lambda v, face: outer(face.evaluate(u), v, face)),
            trusted=True,
        )
        return self._discretisation.assembler.vector(applied, self._where, at=at)

    def _with_ghosts(self, stage: Stage) -> Stage:
        if not self._has_inner:
            return stage
        return stage._replace(solution=stage.solution.with_ghosts(), rate=stage.rate and stage.rate.with_ghosts())

    def _terms(self, stage: Stage, load: Array | None) -> Array:
        load = self._loads(stage.times, stage.at) if load is None else load
        terms = load - self._face_terms("stiffness", stage.solution, stage.at)
        return terms if stage.rate is None else terms - self._face_terms("damping", stage.rate, stage.at)

    def over(self, stages: Sequence[tuple[float, Stage]]) -> Callable[[], Array]:
        """The mean over the stages of a step, which come with their shares.

        All communication is done here. The result gives this rank's part, and may be called in a `together` block.
        """
        stages = [(share, self._with_ghosts(stage)) for share, stage in stages]
        loads = [None if self._loads.is_separable else self._loads(stage.times, stage.at) for _, stage in stages]

        def own_part() -> Array:
            terms = sum(share * self._terms(stage, load) for (share, stage), load in zip(stages, loads, strict=True))
            space = self._discretisation.space
            terms = terms * np.repeat(self._cells, space.sizes[: space.mesh.owned])
            return own_integral(Field(space, terms).parts()[self.field])

        return own_part
