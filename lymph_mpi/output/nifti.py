"""A field on a grid of voxels, as a NIfTI file that lies over the images of its case."""

import gzip
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, chunks
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.nifti import import_nibabel
from lymph_mpi.images.symbols import TRIANGLES
from lymph_mpi.mesh.distributed.locate import nearest_cells
from lymph_mpi.mesh.distributed.storage import replacing
from lymph_mpi.output.snapshot import Kept, Snapshot, pieces
from lymph_mpi.parallel.memory import bytes_of_node

_POINTS_AT_ONCE = 500_000
_MOST_VOXELS = 256**3  # of a grid that no image gave
_LONGEST_AXIS = 2**15 - 1  # that NIfTI-1 can state


def _grid_of(snapshot: Snapshot, extra: int) -> Grid:
    """That of the case's first image with the mesh's dimension. Otherwise one on the box that shows the degrees."""
    low, high = np.array(snapshot.mesh["box"]).T
    dimension = len(low)
    for entry in snapshot.case.get("images", {}).values():
        if (grid := Grid.of_record(entry["grid"])).dimension == dimension:
            return grid
    cell = (snapshot.mesh["measure"] / snapshot.mesh["cells"]) ** (1 / dimension)
    size = max(cell / (snapshot.degrees.max() + 1 + extra), ((high - low).prod() / _MOST_VOXELS) ** (1 / dimension))
    counts = np.clip(np.rint((high - low) / size), 2, _LONGEST_AXIS).astype(np.int64)
    steps = (high - low) / counts
    return Grid(tuple(counts.tolist()), tuple(range(dimension)), low + steps / 2, np.diag(steps), margin=1.0)


def _affine(grid: Grid) -> Array:
    """(4, 4). A grid with two axes gets a third at right angles to them."""
    affine = np.eye(4)
    steps = np.zeros((3, 3))
    steps[np.ix_(grid.axes, range(len(grid.shape)))] = grid.steps
    is_given = steps.any(axis=0)
    if not is_given.all():
        normal = np.cross(*steps.T[is_given])
        steps[:, np.argmin(is_given)] = normal / np.sqrt(np.linalg.norm(normal))
    affine[:3, :3] = steps
    affine[list(grid.axes), 3] = grid.origin
    return affine


def _sampled(snapshot: Snapshot, name: str, grid: Grid, kept: Kept) -> Array:
    """(voxels, components) at the centres, and NaN where no cell has the field."""
    values = np.full((math.prod(grid.shape), len(grid.axes) ** snapshot.fields[name]), np.nan, dtype=np.float32)
    for piece in pieces(snapshot, kept):
        mesh = piece.space.mesh
        field = piece.fields[name]
        corners = mesh.geometry.patch_corners + mesh.centroid[mesh.geometry.patch_cell, None]
        first, last = grid.index_boxes(corners.min(axis=(0, 1))[:, None], corners.max(axis=(0, 1))[:, None])
        spans = [
            np.arange(max(math.floor(a), 0), min(math.ceil(b) + 1, count))
            for a, b, count in zip(first[:, 0], last[:, 0], grid.shape, strict=True)
        ]
        for slab in chunks(spans[0], _POINTS_AT_ONCE // max(math.prod(map(len, spans[1:])), 1)):
            indices = np.array(np.meshgrid(slab, *spans[1:], indexing="ij")).reshape(len(spans), -1)
            points = grid.places(indices).T
            cells = nearest_cells(mesh, points, field.space.sizes > 0)[0]
            found = cells >= 0
            if found.any():
                voxels = np.ravel_multi_index(tuple(indices[:, found]), grid.shape)
                values[voxels] = field.in_cells(cells[found], points[found])
    return values


def _in_space(values: Array, rank: int, frame: Array) -> Array:
    """Components along the mesh's axes, which `frame` (dimension, 3) has in space -> those that NIfTI stores."""
    if rank < 2:
        return values @ frame if rank else values
    tensors = frame.T @ values.reshape(len(values), len(frame), len(frame)) @ frame
    first = np.unique(TRIANGLES["nifti"], return_index=True)[1]
    return tensors.reshape(-1, 9)[:, first]


def export_nifti(snapshots: Sequence[Snapshot], path: Path, name: str | None, extra: int = 0) -> Path:
    """One field, by default the first. Several snapshots become a series along the fourth axis."""
    nibabel = import_nibabel()
    name = name or next(iter(snapshots[0].fields))
    for snapshot in snapshots:
        if name not in snapshot.fields:
            raise InputError(f"{snapshot.path} has no field '{name}'. {suggestion(name, snapshot.fields)}")
    rank = snapshots[0].fields[name]
    dimension = snapshots[0].mesh["dimension"]
    grid = _grid_of(snapshots[0], extra)
    seen = grid.on_mesh(dimension)
    shape = (math.prod(grid.shape), len(snapshots), (1, 3, 6)[rank])
    if (size := 4 * math.prod(shape)) > bytes_of_node() / 2:
        raise InputError(f"The image would take {size / 1e9:.3g} GB. Choose fewer snapshots, with --time or --step.")
    values = np.empty(shape, dtype=np.float32)
    frame = np.eye(dimension, 3) if seen.plane is None else seen.plane
    kept: Kept = {}
    for k, snapshot in enumerate(snapshots):
        values[:, k] = _in_space(_sampled(snapshot, name, seen, kept), rank, frame.astype(np.float32))

    further = shape[1:] if rank else shape[1:2] if len(snapshots) > 1 else ()
    affine = _affine(grid)
    kind = nibabel.Nifti1Image if max(grid.shape) <= _LONGEST_AXIS else nibabel.Nifti2Image
    image = kind(values.reshape(*(*grid.shape, 1)[:3], *further), affine)
    image.set_qform(affine, code="aligned", update_affine=False)  # some viewers read only this map
    header = image.header
    header.set_intent(("none", "vector", "symmetric matrix")[rank], (3,) if rank == 2 else ())
    header["descrip"] = f"lymph_mpi: {name}".encode("ascii", "replace")[:79]
    header["toffset"] = snapshots[0].time
    gaps = np.diff([snapshot.time for snapshot in snapshots])
    if len(gaps) and np.ptp(gaps) <= 1e-6 * gaps.max():
        header["pixdim"][4] = gaps.mean()
    with replacing(path) as partial:
        is_compressed = path.name.lower().endswith(".gz")
        with gzip.open(partial, "wb", compresslevel=1) if is_compressed else open(partial, "wb") as stream:
            image.to_stream(stream)
    return path
