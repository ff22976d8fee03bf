"""Take back what is no longer needed: rejoin cells, and lower degrees."""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.refinement import forest
from lymph_mpi.parallel.tables import Table
from lymph_mpi.refinement.change import MeshChange, carried
from lymph_mpi.refinement.spectrum import Spectrum
from lymph_mpi.space.field import Field
from lymph_mpi.space.remeshing import Remeshing

SPARE = 0.1  # of its allowance: the most error that a cell may have once it has been coarsened
_PARENT_DEGREE = 3  # at least. Otherwise small cells of degree 1 would stay where one of degree 3 could replace them
_MOST_GENERATIONS = 4  # that rejoin at once


def _worst(errors: Array, strictness: Array) -> Array:
    return (errors * strictness).max(axis=1)


def lowest_degrees(spectrum: Spectrum, strictness: Array, lowest: int) -> Array:
    """(owned cells,), for the reciprocals (owned cells, columns) of the root mean square errors that are allowed."""
    degrees = spectrum.degrees
    for _ in range(degrees.max(initial=1) - 1):
        lower = np.maximum(degrees - 1, lowest)
        spare = (_worst(spectrum.errors(lower), strictness) < SPARE) & (lower < degrees)
        if not spare.any():
            break
        degrees = degrees - spare
    return degrees


def may_rejoin(spectrum: Spectrum, cells: Table) -> Array:
    """(owned cells,): the families that are worth a trial. Collective."""
    # A parent's error is several times that of its parts, but a low degree is raised in it.
    limit = np.where(spectrum.degrees < _PARENT_DEGREE, 4 * SPARE, SPARE / 2)
    return forest.whole_families(
        spectrum.mesh, ~cells["kept"] & (_worst(spectrum.errors(), cells["strictness"]) < limit)
    )


def _losses(parts: Sequence[Field], wholes: Sequence[Field], join: Remeshing) -> Array:
    """(new owned cells, columns): the root mean square of what a join has taken from the fields."""
    before, after = Spectrum(parts), Spectrum(wholes)
    old, new = before.mesh, after.mesh
    starts = np.flatnonzero(np.diff(join.lineage.new, prepend=-1))
    # About the parent's mean, so that a large offset does not cost the digits.
    offsets = before.by_column((before.means - after.means[join.lineage.new]) ** 2)
    squares = np.add.reduceat((before.variation**2 + offsets) * old.measure[: old.owned, None], starts)
    return np.sqrt(np.maximum(squares / new.measure[: new.owned, None] - after.variation**2, 0))


def rejoin(change: MeshChange, fields: Sequence[Field], cells: Table, top: int) -> tuple[Sequence[Field], Table]:
    """Add to a change the joins that lose little of the fields, and return them and `cells` on its new mesh.

    `cells` has their `strictness`, as for `lowest_degrees`, and which are `kept` as they are. Collective.
    """
    comm = change.mesh.comm
    cells = cells | {"failed": np.zeros(change.mesh.owned, dtype=bool)}
    for _ in range(_MOST_GENERATIONS):
        cells["family"] = may_rejoin(Spectrum(fields), cells) & ~cells["failed"]
        cells["family"] = forest.whole_families(change.mesh, cells["family"])
        if not comm.any(cells["family"].any()):
            break
        cuts = forest.cuts_between_families(change.mesh, cells["family"])
        if (cuts != change.mesh.cuts).any():
            move = change.migration(*change.mesh.moved(cuts))
            change.add(move)
            fields = [carried(field, move) for field in fields]
            cells = move.rows(cells)
        families = cells["family"]
        while comm.any(families.any()):
            join = Remeshing(change.basis, forest.rejoined(change.mesh, families))
            least = np.where(join.largest(families), min(_PARENT_DEGREE, top), 1)
            wholes = [carried(field, join, least) for field in fields]
            errors = np.maximum(_losses(fields, wholes, join), Spectrum(wholes).errors())
            failed = families & (_worst(errors, join.largest(cells["strictness"])) > SPARE)[join.lineage.new]
            cells["failed"] = cells["failed"] | failed
            if not comm.any(failed.any()):
                change.add(join, least)
                change.degrees = np.maximum(change.degrees, least)
                fields = wholes
                cells = {name: join.largest(column) for name, column in cells.items()}
                break
            families = families & ~failed
    return fields, cells
