"""The one driver: matrices, vectors, integrals and samples, all from kernels on batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.batcher import Batcher, Batches, Budget
from lymph_mpi.assembly.bilinear import AssembledForm, assemble
from lymph_mpi.assembly.block_matrix import BlockMatrix, add_at
from lymph_mpi.assembly.contraction import load_entries
from lymph_mpi.kernels.algebra import Pair
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import FaceBatch, SideBatch
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import START, Instant
from lymph_mpi.kernels.materials import Materials, Reads, Values
from lymph_mpi.parallel.memory import bytes_per_rank, recycle_temporaries
from lymph_mpi.space.field import Field
from lymph_mpi.space.method import Method
from lymph_mpi.space.penalty import Penalty
from lymph_mpi.space.space import Space

_TABLE_SHARE = 0.15  # of a rank's memory, for basis tables that time loops use again


class Selection(NamedTuple):
    """The batches that a pass visits, named like the kernels of a form."""

    cell: Iterable[CellBatch] = ()
    interior: Iterable[FaceBatch] = ()
    boundary: Iterable[SideBatch] = ()


class Assembler:
    """Every pass is collective: an error in a kernel on one rank is raised on all."""

    def __init__(self, space: Space, materials: Materials, method: Method, penalty: Penalty | None = None) -> None:
        recycle_temporaries()
        self.space, self.materials, self.method = space, materials, method
        self.penalty = penalty or Penalty(space, method)
        self.batcher = Batcher(space, materials, method, self.penalty)
        self.budget = Budget(_TABLE_SHARE * bytes_per_rank(space.comm))
        self.everything = self.select(keep=True)  # for passes that come again and again
        self.short = self.everything  # likewise, for integrands that are smooth in each cell
        if space.mesh.dimension > 2:
            cells = Batches(partial(self.batcher.short, np.arange(space.mesh.owned), method.extra_points), self.budget)
            self.short = self.everything._replace(cell=cells)

    def select(
        self,
        cells: Array | None = None,
        *,
        faces: Array | None = None,
        boundary: Array | None = None,
        extra: int = 0,
        keep: bool = False,
    ) -> Selection:
        """The cells where a mask (cells,) holds and, unless they have masks of their own, all their faces."""
        mesh, batcher, extra = self.space.mesh, self.batcher, extra + self.method.extra_points
        cells = np.ones(mesh.count, dtype=bool) if cells is None else cells
        faces = cells[mesh.face_cells].any(axis=1) if faces is None else faces
        boundary = cells[mesh.side_cell[mesh.boundary_sides]] if boundary is None else boundary
        budget = self.budget if keep else None
        return Selection(
            Batches(partial(batcher.patches, np.flatnonzero(cells[: mesh.owned]), extra), budget),
            Batches(partial(batcher.faces, np.flatnonzero(faces), extra), budget),
            Batches(partial(batcher.boundary, np.flatnonzero(boundary), extra, common=batcher.common_degree), budget),
        )

    @contextmanager
    def visiting(
        self,
        at: Instant | float = START,
        fields: Mapping[str, Field] | None = None,
        tables: Sequence[Values] | None = None,
        ghosts: bool = False,
    ) -> Iterator[Reads]:
        """One pass: the instant or just the time, the known fields and the coefficients that kernels see."""
        known = {name: field.with_ghosts() if ghosts else field for name, field in (fields or {}).items()}
        reads, tables = Reads(), self.materials.tables if tables is None else tables
        at = at if isinstance(at, Instant) else Instant(at)
        scene = self.batcher.context.showing(at, tables=tables, fields=known, reads=reads)
        with self.space.comm.together(), np.errstate(all="ignore"), scene:
            yield reads

    def fill(self, targets: Sequence[AssembledForm], changed: Array | None = None, **state: Any) -> Reads:
        """Assemble bilinear forms in one pass, or bring them up to date after the cells in `changed` did."""
        with self.visiting(ghosts=any(target.form.interior for target in targets), **state) as reads:
            assemble(self.batcher, targets, changed)
        return reads

    def matrix(self, form: Form, **state: Any) -> BlockMatrix:
        target = AssembledForm(form, self.space)
        self.fill([target], **state)
        return target.matrix

    def vector(self, form: Form, where: Selection | None = None, space: Space | None = None, **state: Any) -> Array:
        """The owned entries of a linear form. `space` has the same degrees, but may have other fields."""
        space = space or self.space
        with self.visiting(ghosts=form.interior is not None, **state):
            return self.local_vector(form, where or self.select(), space)

    def local_vector(self, form: Form, where: Selection, space: Space) -> Array:
        """The same within a pass that is already open."""
        result = np.zeros(space.offsets[-1])  # the rows of ghosts fall off the end
        for kind, batch in _visits(form, where):
            coefficients, jets = form.coefficients(kind, batch, space, 1)
            if coefficients is None:
                continue
            coefficients = coefficients.reshape(-1, jets, *coefficients.shape[2:])
            for side in batch.sides:
                count = space.components[side.cells[0]]
                side.add_to(result, space, load_entries(coefficients[:count], side))
                coefficients = coefficients[count:]
        return result[: space.size]

    def integrals(self, form: Form, where: Selection | None = None, terms: int = 1, **state: Any) -> Array:
        """(terms, owned cells). Kernels return one array, or a list of `terms` of them; None is zero.

        An interior face gives each cell half, unless the kernel returns a Pair with what each one gets.
        """
        mesh = self.space.mesh
        result = np.zeros((terms, mesh.count))
        with self.visiting(ghosts=form.interior is not None, **state):
            for kind, batch in _visits(form, where or self.select()):
                values = getattr(form, kind)(batch)
                shared = not isinstance(values, Pair)
                for k, side in enumerate(batch.sides if values is not None else ()):
                    weights = side.quadrature[1] / (len(batch.sides) if shared else 1)
                    own = values if shared else values[k]
                    for total, term in zip(result, own if isinstance(own, list) else [own], strict=True):
                        if term is not None:
                            add_at(total, side.cells, (term * weights).reshape(weights.shape).sum(axis=1))
        return result[:, : mesh.owned]


def _visits(form: Form, where: Selection) -> Iterator[tuple[str, Any]]:
    for kind, batches in zip(Selection._fields, where, strict=True):
        if getattr(form, kind) is not None:
            for batch in batches:
                yield kind, batch
