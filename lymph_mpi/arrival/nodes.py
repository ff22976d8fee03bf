"""Points that are spread through each cell whatever its shape, and polynomials fitted to values at them."""

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.legendre import exponents, mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.geometry.multilinear import unit_corners
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

_PER_MODE = 2.5


def spread_nodes(mesh: LocalMesh, degree: int, chosen_cells: Array | None = None) -> Array:
    """(owned or chosen cells, nodes, dimension), relative to the centroids.

    Each is the candidate farthest from those before. They depend on the cell alone. Many lie on its sides, so
    that a fit to them need not reach beyond them.
    """
    geometry, dimension = mesh.geometry, mesh.dimension
    count = int(_PER_MODE * mode_count(degree, dimension))
    corners, random = unit_corners(dimension), np.random.RandomState(0)
    within = np.clip(random.uniform(-0.2, 1.2, (3 * count + 20, dimension)), 0, 1)
    within[::3] = corners[np.arange(len(within[::3])) % len(corners)]
    shapes = np.where(corners, within[:, None], 1 - within[:, None]).prod(axis=2)
    places = (np.arange(len(within)) + 0.5) / len(within)
    favour = random.uniform(1, 1.01, len(within))  # keeps the ties of a symmetric cell away from round-off
    wanted = np.arange(mesh.owned) if chosen_cells is None else chosen_cells
    nodes = np.empty((len(wanted), count, dimension))
    for part in chunks(np.arange(len(wanted)), 20_000 // len(within)):
        cells = wanted[part]
        patches = geometry.patch_offsets[cells, None] + (places * geometry.patch_counts[cells, None]).astype(np.int64)
        candidates = np.einsum("nk,cnkd->dcn", shapes, geometry.patch_corners[patches])
        local, rows = np.ascontiguousarray(geometry.in_frame(cells, candidates)), np.arange(len(cells))
        distance, chosen = np.full(patches.shape, np.inf), ((local**2).sum(axis=0) * favour).argmax(axis=1)
        for number in range(count):
            nodes[part, number] = candidates[:, rows, chosen].T
            gaps = local - local[:, rows, chosen, None]
            np.minimum(distance, np.einsum("dcn,dcn->cn", gaps, gaps) * favour, out=distance)
            chosen = distance.argmax(axis=1)
    return nodes


def values_at(field: Field, cells: Array, nodes: Array) -> Array:
    """(cells, nodes), of a scalar field at the `nodes` (cells, nodes, dimension) of owned cells."""
    space, values = field.space, np.empty(nodes.shape[:2])
    for degree, members in groups(space.degrees[cells]):
        modes = space.basis.modes(degree)
        for rows in chunks(members, 300_000 // (nodes.shape[1] * modes)):
            table = space.basis.values(cells[rows], nodes[rows].transpose(2, 0, 1), degree)
            own = field.coefficients[space.offsets[cells[rows], None] + np.arange(modes)]
            values[rows] = (table @ own[..., None])[..., 0]
    return values


def fitted(space: Space, cells: Array, nodes: Array, values: Array, stiff: bool = False) -> Array:
    """(cells, modes): least squares in a space of one degree, for `values` (cells, nodes) at their `nodes`.

    NaN are left out. `stiff` is for nodes that leave gaps: it keeps the polynomial from bending there.
    """
    if not len(cells):
        return np.zeros((0, 1))
    mesh, degree = space.mesh, int(space.degrees[0])
    orders = exponents(degree, mesh.dimension).sum(axis=0)
    result = np.empty((len(cells), len(orders)))
    for rows in chunks(np.arange(len(cells)), 300_000 // (values.shape[1] * len(orders))):
        known, scale = np.isfinite(values[rows]), np.sqrt(mesh.measure[cells[rows], None])
        table = space.basis.values(cells[rows], nodes[rows].transpose(2, 0, 1), degree, known * scale)
        normal = table.transpose(0, 2, 1) @ table + np.diag((1e-5 * 5.0**orders if stiff else 1e-12) * (orders > 0))
        mean = np.nanmean(values[rows], axis=1, keepdims=True)
        right = table.transpose(0, 2, 1) @ np.nan_to_num(values[rows] - mean)[..., None]
        result[rows] = (np.linalg.solve(normal, right)[..., 0] + mean * (orders == 0)) * scale
    return result
