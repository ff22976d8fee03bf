"""Find the sides of cells from their walls: a face is what two walls have in common.

So the sides follow from the forest alone, whatever splits and joins have led to it, and on any number of ranks.
"""

from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.mesh.distributed.table import SHIFT
from lymph_mpi.mesh.refinement import facets
from lymph_mpi.mesh.refinement.columns import WALL, is_part_of, matches, names_from, owners, places, unnested
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Fetch, Ragged, Table, together

SIDE_COLUMNS = (
    *("neighbour", "twin", "link", "face", "boundary", "anchor", SHIFT),
    *("area", "normal", "extent", "tile_counts", "tile_corners"),
)


class Contacts(NamedTuple):
    """Runs of rows of the new mesh that may meet in a face: `here` are this rank's, and `there` any rank's.

    Each entry is (contacts,). A run is all that has become of one old cell.
    """

    face: Array
    here: Array
    here_count: Array
    there: Array
    there_count: Array


def _pairs_of_walls(rows: Array, wall_cell: Array, face: Array, contacts: Contacts) -> tuple[Array, Array]:
    """The walls of the cells in ascending `rows` that may meet."""
    names = names_from(contacts.face, contacts.here, contacts.there)
    contacts = Contacts(*(entry[np.unique(names, return_index=True)[1]] for entry in contacts))
    run = np.full(len(rows), -1)
    for starts, counts in ((contacts.here, contacts.here_count), (contacts.there, contacts.there_count)):
        run[ranges(np.searchsorted(rows, starts), counts)] = np.repeat(starts, counts)
    names = names_from(run[wall_cell], face)
    contact, own = matches(names_from(contacts.here, contacts.face), names)
    chosen, other = matches(names_from(contacts.there, -contacts.face)[contact], names)
    return own[chosen], other


def _faces(walls: Table, positive: Array, negative: Array) -> tuple[Array, Ragged]:
    """The pairs that overlap, and their faces as the positive walls see them."""
    count = len(positive)
    both = together(walls["corners"][positive], facets.shifted(walls["corners"][negative], walls["shift"][negative]))
    areas = facets.length(facets.area_vectors(both))
    # The smaller wall has the more accurate corners.
    swap = areas[count:] < (1 - 1e-6) * areas[:count]
    pair = np.arange(count)
    normals = walls["normal"][np.where(swap, positive, negative)]
    pairs, faces = facets.common(both[pair + count * swap], both[pair + count * ~swap], normals)
    return pairs, facets.turned(faces, swap[pairs])


def _sides(cells: Table, rows: Array, touched: Array, contacts: Contacts) -> Table:
    walls, counts = unnested(WALL, cells)
    cell, face = owners(counts), walls["face"]
    own, other = _pairs_of_walls(rows, cell, face, contacts)
    apart = (cell[own] != cell[other]) | walls["shift"][own].any(axis=1)
    own, other = own[apart], other[apart]
    is_positive = face[own] > 0
    keys = np.where(is_positive, own * len(face) + other, other * len(face) + own)
    keys, pair = np.unique(keys, return_inverse=True)
    pairs, faces = _faces(walls, *np.divmod(keys, max(len(face), 1)))
    real = np.isin(pair, pairs)
    own, other, is_positive = own[real], other[real], is_positive[real]
    shared = facets.turned(faces[np.searchsorted(pairs, pair[real])], ~is_positive)
    shared = facets.shifted(shared, -walls["shift"][own] * ~is_positive[:, None])
    names = names_from(cells["key"][cell], places(counts))
    link = np.where(is_positive, names_from(names[own], names[other]), -names_from(names[other], names[own]))

    outer = np.flatnonzero(walls["outer"] & np.isin(rows, touched)[cell])
    wall = np.append(own, outer)
    order = np.lexsort((np.append(other, outer), wall))
    wall, corners = wall[order], together(shared, walls["corners"][outer])[order]
    tiles = facets.tiles(facets.shifted(corners, -cells["centroid"][cell[wall]]))
    sides = {name: walls[name][wall] for name in ("face", "boundary", "anchor", "normal", "extent", SHIFT)} | {
        "neighbour": np.append(rows[cell[other]], np.full(len(outer), -1))[order],
        "twin": np.full(len(wall), -1, dtype=np.int32),
        "link": np.append(link, np.zeros(len(outer), dtype=np.int64))[order],
        "area": facets.length(facets.area_vectors(corners)),
        "tile_counts": tiles.counts.astype(np.int32),
    }
    side_counts = np.bincount(np.searchsorted(touched, rows[cell[wall]]), minlength=len(touched))
    columns: Table = {name: Ragged(side_counts, values) for name, values in sides.items()}
    return columns | {"tile_corners": Ragged(np.diff(tiles.offsets[offsets_of(side_counts)]), tiles.values)}


def sides_of(comm: Communicator, cuts: Array, cells: Table, touched: Array, contacts: Contacts) -> Table:
    """The side columns, but for `twin`, of the owned cells in the ascending rows `touched`. Collective."""
    rows = np.union1d(touched, ranges(contacts.there, contacts.there_count))
    needed = {name: column for name, column in cells.items() if is_part_of(WALL, name)}
    near = Fetch(comm, cuts, rows)(needed | {name: cells[name] for name in ("key", "measure", "centroid")})
    with comm.together():
        return _sides(near, rows, touched, contacts)


def twins_of(comm: Communicator, cuts: Array, links: Ragged, sides: Array, neighbours: Array) -> Array:
    """For some of this rank's sides, given their neighbours' rows: their places in those cells. Collective."""
    theirs = Fetch(comm, cuts, np.unique(neighbours))({"link": links})["link"]
    order = np.argsort(theirs.values)
    return places(theirs.counts)[order[np.searchsorted(theirs.values[order], -links.values[sides])]]
