"""From labelled voxels to a mesh whose cells are sets of them."""

from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.agglomeration.graph import Links
from lymph_mpi.mesh.agglomeration.merging import agglomerate, division
from lymph_mpi.mesh.building import build_mesh
from lymph_mpi.mesh.geometry.multilinear import unit_corners
from lymph_mpi.mesh.voxels.lattice import STAIRCASE, Lattice
from lymph_mpi.mesh.voxels.pieces import connected_pieces, contacts, without_specks
from lymph_mpi.mesh.voxels.polyhedra import polyhedra_of
from lymph_mpi.mesh.whole import Group, Mesh

_BLOCKS_ACROSS = 2  # blocks of voxels across one cell. With more, cells are rounder, and have more faces and patches
_ON_PLANE = 1e-6  # of a voxel


def _cropped(labels: Array, lattice: Lattice) -> tuple[Array, Lattice]:
    """To the box of the labels, on a right-handed lattice."""
    if not labels.any():
        raise InputError("mesh.image is 0 in every voxel, so the mesh is empty. Check its thresholds and labels.")
    box = []
    for axis in range(labels.ndim):
        filled = np.flatnonzero(labels.any(axis=tuple(k for k in range(labels.ndim) if k != axis)))
        box.append(slice(filled[0], filled[-1] + 1))
    labels = labels[tuple(box)]
    lattice = lattice.cropped(tuple(box))
    if np.linalg.det(lattice.directions) < 0:
        return labels[::-1].copy(), lattice.reversed()
    return labels.copy(), lattice


def _divided(labels: Array, lattice: Lattice, cells: int, seed: int, method: str) -> tuple[Array, Array, list[str]]:
    """Each voxel's cell, each cell's label, and any notes.

    Cells are made of the connected pieces of blocks of voxels. So they meet in a few flat faces within a region, and
    the graph to be cut is small.
    """
    widths = np.array([np.median(np.diff(planes)) for planes in lattice.planes])
    voxels = np.count_nonzero(labels)
    side = np.cbrt(voxels * widths.prod() / cells) / _BLOCKS_ACROSS
    block = np.clip(np.floor(side / widths), 1, labels.shape).astype(np.int64)
    # A voxel that is longer than a block should be leaves less room along the other axes.
    while block.prod() > max(voxels / cells / _BLOCKS_ACROSS**3, 1):
        block[block.argmax()] -= 1
    pieces = connected_pieces(labels, tuple(block.tolist()))
    areas = widths.prod() / widths
    here, there, shared = contacts(pieces, areas / (areas * block.prod() / block).mean())
    alike = pieces.labels[here] == pieces.labels[there]
    indices = np.nonzero(labels)
    owners = pieces.of_voxel[indices]
    middles = [np.bincount(owners, planes[own]) for planes, own in zip(lattice.planes, indices, strict=True)]
    links = Links(here[alike], there[alike], shared[alike], (middles / pieces.sizes).T, pieces.sizes)
    parts, notes = division(links, pieces.labels, cells, seed, method)
    regions = np.empty(parts.max() + 1, dtype=np.int64)
    regions[parts] = pieces.labels
    return np.append(parts, -1).astype(np.int32)[pieces.of_voxel], regions, notes


def _pixels(labels: Array, lattice: Lattice) -> Mesh:
    shape = tuple(np.add(labels.shape, 1))
    indices = np.array(np.nonzero(labels))
    corners = np.ravel_multi_index(tuple(indices[..., None] + unit_corners(2).T[:, None]), shape)
    used, numbers = np.unique(corners.ravel(), return_inverse=True)
    points = lattice.corners(np.array(np.unravel_index(used, shape)))
    return build_mesh(points, numbers.reshape(-1, 4), regions=labels[labels > 0], merge=False)


def _with_staircase(mesh: Mesh, whole: Lattice) -> Mesh:
    """Tag the outer sides that lie neither on a side of the mesh's box nor at an end of the `whole` lattice."""
    sides = np.flatnonzero((mesh.twins < 0) & (mesh.boundary_codes < 0))
    if not len(sides):
        return mesh
    middles = sets.middles(mesh.points, sets.sides_of(mesh)[sides])
    distances = np.linalg.solve(whole.directions, (middles - whole.origin).T)
    is_step = np.ones(len(sides), dtype=bool)
    for own, planes in zip(distances, whole.planes, strict=True):
        is_step &= np.minimum(own - planes[0], planes[-1] - own) > _ON_PLANE * np.diff(planes).min()
    if not is_step.any():
        return mesh
    codes = mesh.boundary_codes.copy()
    codes[sides[is_step]] = code = int(codes.max()) + 1
    return replace(mesh, boundary_codes=codes, boundaries=(*mesh.boundaries, Group(None, STAIRCASE, (code,))))


def voxel_mesh(labels: Array, lattice: Lattice, cells: int = 0, seed: int = 0, method: str = "metis") -> Mesh:
    """About so many cells, or without a number one for each voxel. A label is a region, and 0 is outside."""
    word = "pixel" if labels.ndim == 2 else "voxel"
    whole = lattice
    labels, lattice = _cropped(labels, lattice)
    repairs: list[str] = []
    warnings: list[str] = []
    if cells > (voxels := np.count_nonzero(labels)):
        raise InputError(f"{voxels:,} {word}s cannot become {cells:,} cells. Ask for fewer, or lower mesh.voxel.")
    if cells:
        labels, repairs, warnings = without_specks(labels, cells, word)
    if labels.ndim == 2:
        mesh = _with_staircase(_pixels(labels, lattice), whole)
        mesh = agglomerate(mesh, cells, seed=seed, method=method) if cells else mesh
    elif cells:
        of_voxel, regions, notes = _divided(labels, lattice, cells, seed, method)
        mesh = replace(_with_staircase(polyhedra_of(of_voxel, regions, lattice), whole), repairs=tuple(notes))
    else:
        of_voxel = np.where(labels > 0, offsets_of(labels.ravel() > 0)[:-1].reshape(labels.shape), -1)
        mesh = _with_staircase(polyhedra_of(of_voxel, labels[labels > 0], lattice), whole)
    return replace(mesh, repairs=(*repairs, *mesh.repairs), warnings=(*warnings, *mesh.warnings))
