"""A mesh whose cells can split and rejoin.

The forest is kept in columns of the mesh's table, so it migrates and is stored with the cells. A cell knows its `root`,
which is the number of the case's cell, its `depth`, its `key` and its `parent`'s, and which `sibling` of how many
`siblings` it is. Keys are made from the root and the path alone. Children take their parent's place on the curve, and
the first one carries the parent, so that rejoining gives back the very same cell.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.table import ARRAY, FIT, SHIFT, Catalogue, toggled
from lymph_mpi.mesh.geometry.short_rules import short_rules
from lymph_mpi.mesh.refinement.bisection import bisected
from lymph_mpi.mesh.refinement.columns import (
    ANCESTOR,
    FINE,
    WALL,
    is_part_of,
    names_from,
    nested,
    owners,
    places,
    spliced,
    unnested,
)
from lymph_mpi.mesh.refinement.measures import with_extents
from lymph_mpi.mesh.refinement.pieces import Pieces
from lymph_mpi.mesh.refinement.stitching import SIDE_COLUMNS, Contacts, sides_of, twins_of
from lymph_mpi.mesh.refinement.walls import side_walls
from lymph_mpi.parallel.tables import Fetch, Ragged, Table, join, take

# The least width of a cell that may split, over its largest coordinate plus a hundredth of the mesh's size.
# Round-off then moves its corners by a millionth of its width.
_NARROWEST = 1e-10


class Lineage(NamedTuple):
    """A new mesh, and the pairs of an old and a new owned cell of which one lies in the other, ascending in both."""

    mesh: LocalMesh
    old: Array
    new: Array
    same: Array  # (pairs,): whether the two are the same cell


def _without_sides(cells: Table) -> Table:
    return {name: column for name, column in cells.items() if name not in (*SIDE_COLUMNS, "number")}


def _without_ancestors(cells: Table) -> Table:
    return {name: column for name, column in cells.items() if not is_part_of(ANCESTOR, name)}


def planted(mesh: LocalMesh) -> LocalMesh:
    """The same cells, as the roots of a forest. No face may have been cut open yet. Collective."""
    if mesh.is_forest:
        return mesh
    comm, geometry, cells, owned = mesh.comm, mesh.geometry, mesh.owned_cells(), mesh.owned
    inherited = ("region", "directions", "measure", "centroid", "frame", "diameter")
    with comm.together():
        roots = {name: cells[name] for name in cells if name in inherited or name.startswith((ARRAY, FIT, FINE))}
        if "directions" in cells:
            pieces = with_extents(Pieces.of(cells)) if owned else Pieces.of(cells)
        else:
            pieces = Pieces(side_walls(cells, geometry, mesh.first), np.arange(owned))
        walls = dict(pieces.walls)
        beside = walls.pop("neighbour")
        roots |= Pieces(walls, pieces.cell).columns() | {
            "patch_corners": Ragged(
                geometry.patch_counts[:owned], geometry.patch_corners[: geometry.patch_offsets[owned]]
            ),
            "root": cells["number"],
            "root_centroid": cells["centroid"],
            "key": names_from(cells["number"]),
            "parent": np.zeros(owned, dtype=np.int64),
            "depth": np.zeros(owned, dtype=np.int32),
            "sibling": np.zeros(owned, dtype=np.int32),
            "siblings": np.ones(owned, dtype=np.int32),
            "indivisible": np.zeros(owned, dtype=bool),
        }
        roots |= nested(ANCESTOR, take(roots, np.zeros(0, dtype=np.int64)), np.zeros(owned, dtype=np.int64))
        rows = mesh.first + pieces.wall_cell
        meets = (beside >= 0) & ((beside != rows) | walls["shift"].any(axis=1))
        one = np.ones(meets.sum(), dtype=np.int64)
    contacts = Contacts(walls["face"][meets], rows[meets], one, beside[meets], one)
    sides = sides_of(comm, mesh.cuts, roots, mesh.rows[:owned], contacts)
    inner = np.flatnonzero(sides["neighbour"].values >= 0)
    sides["twin"].values[inner] = twins_of(comm, mesh.cuts, sides["link"], inner, sides["neighbour"].values[inner])
    if SHIFT not in cells:
        del sides[SHIFT]
    return LocalMesh(comm, mesh.catalogue, mesh.cuts, roots | sides | {"number": cells["number"]})


def _catalogue(old: Catalogue, mesh: LocalMesh, cells: Table, count: int) -> Catalogue:
    """Its fingerprint is that of the roots, followed by one of the leaves."""
    names = names_from(cells["key"], *np.ascontiguousarray(cells["centroid"].T).view(np.int64))
    total = sum(mesh.comm.allgather(int(names.view(np.uint64).sum()))) % 2**64
    roots = old.description.get("roots", old.cell_count)
    fingerprint = f"{old.root_fingerprint}/{hashlib.sha256(str(total).encode()).hexdigest()[:16]}"
    description = old.description | {"cells": count, "roots": roots}
    return replace(old, description=description, fingerprint=old.root_fingerprint if count == roots else fingerprint)


def _rebuilt(mesh: LocalMesh, start: Array, count: Array, changed: Array, made: Table) -> LocalMesh:
    """Each old owned cell has become `count` cells from the position `start` on. Those that changed are `made`."""
    comm, old = mesh.comm, mesh.cells
    size = int((start + count).max(initial=0))
    cuts = offsets_of(np.array(comm.allgather(size)))
    first = cuts[comm.rank]
    origin = np.empty(size, dtype=np.int64)
    origin[ranges(start, count)] = owners(count)
    is_made = changed[origin]
    cells = spliced([_without_sides(old), made], is_made * 1, np.where(is_made, np.cumsum(is_made) - 1, origin))

    # Faces that a run has cut open have neighbours too, which are no ghosts.
    sides = slice(mesh.side_offsets[mesh.owned])
    side_cell, face, stored = mesh.side_cell[sides], old["face"].values[sides], old["neighbour"].values[sides]
    inner = np.flatnonzero(stored != -1)
    beside = np.maximum(stored, toggled(stored))[inner] - mesh.first
    foreign = (beside < 0) | (beside >= mesh.owned)
    others, place = np.unique(beside[foreign], return_inverse=True)
    beside[foreign] = mesh.owned + place
    fetch = Fetch(comm, mesh.cuts, mesh.first + others)
    fate: Table = {"start": first + start, "count": count, "changed": changed}
    fate = join([fate, fetch(fate)])
    touched = changed.copy()
    touched[side_cell[inner[fate["changed"][beside]]]] = True

    near = touched[side_cell[inner]]
    here, there = side_cell[inner[near]], beside[near]
    outside = Contacts(face[inner[near]], fate["start"][here], count[here], fate["start"][there], fate["count"][there])
    walls, wall_counts = unnested(WALL, made)
    parent = origin[is_made][owners(wall_counts)]
    within = count[parent] > 1
    runs = fate["start"][parent[within]], count[parent[within]]
    contacts = Contacts(*map(np.append, outside, Contacts(walls["face"][within], *runs, *runs)))
    is_new = touched[origin]
    found = sides_of(comm, cuts, cells, first + np.flatnonzero(is_new), contacts)
    opened = np.isin(found["face"].values, face[stored < -1])
    found["neighbour"].values[opened] = toggled(found["neighbour"].values[opened])

    renumbered = stored.copy()
    renumbered[inner] = np.where(stored[inner] < 0, toggled(fate["start"][beside]), fate["start"][beside])
    outdated = np.zeros(len(stored), dtype=bool)
    outdated[inner] = np.append(touched, fetch({"touched": touched})["touched"])[beside]
    counts = old["neighbour"].counts[: mesh.owned]
    kept = {name: old[name] for name in SIDE_COLUMNS if name in old}
    kept["neighbour"] = Ragged(counts, renumbered)
    kept["twin"] = Ragged(counts, np.where(outdated, np.int32(-1), old["twin"].values[sides]))
    cells |= spliced([kept, found], is_new * 1, np.where(is_new, np.cumsum(is_new) - 1, origin))
    unknown = np.flatnonzero((cells["twin"].values < 0) & (cells["neighbour"].values != -1))
    rows = cells["neighbour"].values[unknown]
    cells["twin"].values[unknown] = twins_of(comm, cuts, cells["link"], unknown, np.maximum(rows, toggled(rows)))

    catalogue = _catalogue(mesh.catalogue, mesh, cells, int(cuts[-1]))
    cells["number"] = first + np.arange(size) if catalogue.fingerprint != catalogue.root_fingerprint else cells["root"]
    new = LocalMesh(comm, catalogue, cuts, cells)
    short_rules(new.geometry).adopt(short_rules(mesh.geometry), origin[~is_made], np.flatnonzero(~is_made))
    return new


def _divisible(cells: Table, catalogue: Catalogue) -> Array:
    size = np.abs(cells["centroid"]).max(axis=1) + 0.01 * np.ptp(catalogue.description["box"], axis=1).max()
    width = 2 / np.linalg.norm(cells["frame"], axis=(1, 2))
    return (width > _NARROWEST * size) & ~cells["indivisible"]


def can_split(mesh: LocalMesh) -> Array:
    """(owned cells,): all but those that are near round-off, or have turned out impossible to cut."""
    return _divisible(mesh.cells, mesh.catalogue)[: mesh.owned]


def _next_generation(cells: Table, chosen: Array, metric: Array) -> tuple[Table, Array]:
    """With the chosen cells replaced by their children, and how many cells each has become."""
    parents = take(cells, chosen)
    ancestors, ancestor_counts = unnested(ANCESTOR, parents)
    parents = _without_ancestors(parents)
    children, counts = bisected(parents, metric[chosen])
    split = np.flatnonzero(counts)
    heir = np.append(owners(ancestor_counts), np.arange(len(chosen)))
    order = np.argsort(heir, kind="stable")
    carried = np.zeros(counts.sum(), dtype=np.int64)
    carried[offsets_of(counts)[split]] = ancestor_counts[split] + 1
    children |= nested(ANCESTOR, take(join([ancestors, parents]), order[counts[heir[order]] > 0]), carried)

    total = np.ones(len(metric), dtype=np.int64)
    total[chosen[split]] = counts[split]
    is_child = np.repeat(np.isin(np.arange(len(metric)), chosen[split]), total)
    indivisible = cells["indivisible"].copy()
    indivisible[chosen[counts == 0]] = True
    rows = np.where(is_child, np.cumsum(is_child) - 1, owners(total))
    return spliced([cells | {"indivisible": indivisible}, children], is_child * 1, rows), total


def split(mesh: LocalMesh, cuts: Array, metric: Array | None = None) -> Lineage:
    """Bisect each owned cell, and then its parts, `cuts` (owned cells,) times in all. Collective.

    Each cut halves the longest extent, where a length e counts as eᵀ `metric` e (owned cells, dimension, dimension).
    """
    with mesh.comm.together():
        changed = (cuts > 0) & can_split(mesh)
        origin = np.flatnonzero(changed)
        made = take(_without_sides(mesh.cells), origin)
        if metric is None:
            metric = np.broadcast_to(np.eye(mesh.dimension), (mesh.owned, mesh.dimension, mesh.dimension))
        for done in range(cuts.max(initial=0)):
            chosen = np.flatnonzero((cuts[origin] > done) & _divisible(made, mesh.catalogue))
            if len(chosen):
                made, counts = _next_generation(made, chosen, metric[origin])
                origin = np.repeat(origin, counts)
    count = np.bincount(origin, minlength=mesh.owned) + ~changed
    new = _rebuilt(mesh, offsets_of(count)[:-1], count, changed, made)
    return Lineage(new, owners(count), np.arange(new.owned), np.repeat(count == 1, count))


def in_families(mesh: LocalMesh, values: Array, combine: Callable[..., Array] = np.add.reduceat) -> tuple[Array, Array]:
    """Which owned cells have only leaves for siblings, and for those their family's `values` combined. Collective."""
    owned, cells = mesh.owned, mesh.cells
    eldest = mesh.rows[:owned] - cells["sibling"][:owned]
    end = eldest + cells["siblings"][:owned]
    low = int(eldest.min(initial=mesh.first))
    rows = np.arange(low, end.max(initial=low))
    near = Fetch(mesh.comm, mesh.cuts, rows)({"parent": cells["parent"], "values": values})
    fresh = np.diff(near["parent"], prepend=-1) != 0
    run, starts = (np.cumsum(fresh) - 1)[mesh.rows[:owned] - low], np.flatnonzero(fresh)
    complete = (cells["depth"][:owned] > 0) & (np.diff(starts, append=len(rows))[run] == cells["siblings"][:owned])
    return complete, combine(near["values"], starts)[run]


def whole_families(mesh: LocalMesh, chosen: Array) -> Array:
    """(owned cells,): those of a mask whose siblings are all leaves, and all chosen. Collective."""
    complete, everyone = in_families(mesh, chosen, np.logical_and.reduceat)
    return complete & everyone


def cuts_between_families(mesh: LocalMesh, families: Array) -> Array:
    """The nearest partition in which each of the whole families in a mask (owned cells,) is on one rank. Collective."""
    back = int(mesh.cells["sibling"][0]) if mesh.owned and families[0] else 0
    starts = mesh.comm.allgather(mesh.first - back if mesh.owned else mesh.cuts[-1])
    return np.minimum.accumulate(np.append(starts, mesh.cuts[-1])[::-1])[::-1]


def parents_of(mesh: LocalMesh, eldest: Array) -> Table:
    """Without sides, of owned cells that are the first of their siblings."""
    ancestors, counts = unnested(ANCESTOR, take({"measure": mesh.measure} | _only_ancestors(mesh.cells), eldest))
    is_last = places(counts) == np.repeat(counts - 1, counts)
    older = nested(ANCESTOR, take(ancestors, np.flatnonzero(~is_last)), counts - 1)
    return take(ancestors, np.flatnonzero(is_last)) | older


def _only_ancestors(cells: Table) -> Table:
    return {name: column for name, column in cells.items() if is_part_of(ANCESTOR, name)}


def rejoined(mesh: LocalMesh, families: Array) -> Lineage:
    """Replace the whole families in a mask (owned cells,), each on one rank, by their parents. Collective."""
    is_eldest = mesh.cells["sibling"][: mesh.owned] == 0
    start = np.cumsum(is_eldest | ~families) - 1
    made = parents_of(mesh, np.flatnonzero(families & is_eldest))
    new = _rebuilt(mesh, start, np.ones(mesh.owned, dtype=np.int64), families, made)
    return Lineage(new, np.arange(mesh.owned), start, ~families)
