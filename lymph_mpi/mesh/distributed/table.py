"""A mesh as a table of self-contained cells in curve order, which can be cut anywhere."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.distributed.curve import hilbert_order
from lymph_mpi.mesh.grouping import codes_named
from lymph_mpi.mesh.point_fits import PointFits
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.measures import shape_columns
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.whole import Caveat, Group, Mesh, next_edges
from lymph_mpi.parallel.tables import Ragged, Table, take

ARRAY = "array"  # the columns array0, array1, ... hold the cell arrays
FIT, FIT_ORIGIN = "fit", "fit_origin"  # and fit0, fit1, ... the coefficients of the point arrays, term by term
SHIFT = "shift"  # only of periodic meshes: for each side, the translation that takes it onto its twin; mostly zero


@dataclass(frozen=True)
class Catalogue:
    """What every rank knows of the whole mesh."""

    description: dict[str, Any]
    fingerprint: str
    regions: tuple[Group, ...]
    boundaries: tuple[Group, ...]
    arrays: dict[str, tuple[int, ...]]  # name -> shape for one cell
    point_arrays: dict[str, tuple[int, ...]] = field(default_factory=dict)  # name -> terms and components
    inner_codes: tuple[int, ...] = ()  # the boundary codes of tagged inner faces
    periodic_axes: tuple[int, ...] = ()  # as in `Mesh`
    caveats: tuple[Caveat, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)  # the keys and files that a run has made it from

    @property
    def cell_count(self) -> int:
        return self.description["cells"]

    @property
    def root_fingerprint(self) -> str:
        """That of the mesh before any cell was split."""
        return self.fingerprint.partition("/")[0]

    @property
    def dimension(self) -> int:
        return len(self.description["box"])

    @property
    def periods(self) -> Array:
        """(translations, dimension): the distinct shifts of the periodic sides, each in one of its two directions."""
        return np.reshape(self.description.get("periods", []), (-1, self.dimension))

    def array_column(self, name: str) -> str:
        return f"{ARRAY}{list(self.arrays).index(name)}" if name in self.arrays else name.rstrip("_")

    def array_name(self, column: str) -> str:
        """The name under which formulas read a column that is no cell array. `array_column` is its inverse."""
        return self.array_name(f"{column}_") if column in self.arrays else column

    def region_codes(self, names: Iterable[object], key: str) -> tuple[int, ...] | None:
        """Of the regions with these names or numbers; None stands for all. `key` is for messages."""
        return codes_named(names, self.regions, f"{key}: the mesh has no region")

    def boundary_codes(self, names: Iterable[object], key: str) -> tuple[int, ...] | None:
        """Likewise, where all are the outer faces."""
        return codes_named(names, self.boundaries, f"{key}: the mesh has no boundary", self.inner_codes)

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=int)

    @classmethod
    def from_json(cls, text: str) -> "Catalogue":
        stored = json.loads(text)
        for kind in ("regions", "boundaries"):
            stored[kind] = tuple(Group(g["number"], g["name"], tuple(g["codes"])) for g in stored[kind])
        for kind in ("arrays", "point_arrays"):
            stored[kind] = {name: tuple(shape) for name, shape in stored.get(kind, {}).items()}
        for kind in ("inner_codes", "periodic_axes"):
            stored[kind] = tuple(stored.get(kind, ()))
        stored["caveats"] = tuple(Caveat(*caveat) for caveat in stored.get("caveats", ()))
        return cls(**stored)


def toggled(neighbours: Array) -> Array:
    """Across a face that a run has cut open, the row r is stored as -2 - r. Being negative, it counts as no row."""
    return -2 - neighbours


def uncut(cells: Table) -> Table:
    """With the faces joined again that a run has cut open."""
    counts, beside = cells["neighbour"].counts, cells["neighbour"].values
    return cells | {"neighbour": Ragged(counts, np.maximum(beside, toggled(beside)))}


def _shapes(mesh: Mesh) -> Table:
    """The columns that hold the cells' shapes, in the order of the mesh."""
    if mesh.loops is not None:
        return shape_columns(Shells.of(mesh), mesh.patches)
    counts = np.diff(mesh.offsets)
    corners, points = mesh.points[mesh.vertices].astype(float), mesh.vertices.astype(np.int64)
    return {"corners": Ragged(counts, corners), "point": Ragged(counts, points)}


def _digest(*columns: Array) -> str:
    digest = hashlib.sha256()
    for column in columns:
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()


def _leading_digits(values: Array) -> Array:
    """Integers from about six digits of the largest value, so that round-off does not change a fingerprint."""
    unit = np.frexp(np.pi * np.abs(values[np.isfinite(values)]).max(initial=0))[1]
    return np.append(np.rint(np.nan_to_num(np.ldexp(values, -unit), posinf=2, neginf=2) * 1e6 / np.pi), unit).astype(
        np.int64
    )


def _fit_columns(fits: PointFits | None) -> Table:
    if fits is None:
        return {}
    flat = (values.reshape(len(values), -1) for values in fits.coefficients.values())
    return {FIT_ORIGIN: fits.origins} | {f"{FIT}{k}": values for k, values in enumerate(flat)}


def tabulate(mesh: Mesh) -> tuple[Catalogue, Table]:
    """Per cell `number` and `region`; per side `neighbour` (its row), `twin` and `boundary`; and the cells' shapes.

    Periodic partners are neighbours and twins like any others, and have a `shift`. A cell may be its own neighbour.
    """
    counts, starts, shapes = np.diff(mesh.offsets), mesh.offsets[:-1], _shapes(mesh)
    corners = shapes["corners"]
    order = hilbert_order(np.add.reduceat(corners.values, corners.offsets[:-1]) / corners.counts[:, None])
    shapes, row = take(shapes, order), np.empty_like(order)
    row[order] = np.arange(len(order))
    sides = ranges(starts[order], counts[order])
    touches = mesh.twins[sides] >= 0
    twins = mesh.twins[sides] if mesh.partners is None else np.maximum(mesh.twins, mesh.partners)[sides]
    other = np.repeat(np.arange(len(order)), counts)[twins]
    per_side = {
        "neighbour": np.where(twins < 0, -1, row[other]),
        "twin": np.where(twins < 0, -1, twins - starts[other]).astype(np.int32),
        "boundary": mesh.boundary_codes[sides].astype(np.int32),
    }
    per_cell = {"number": order, "region": mesh.region_codes[order].astype(np.int32)}
    per_cell |= {f"{ARRAY}{k}": values[order].astype(float) for k, values in enumerate(mesh.cell_arrays.values())}
    placed = [shapes[name].values for name in ("corners", "loops") if name in shapes]
    if mesh.shifts is not None:
        per_side[SHIFT] = mesh.shifts[sides]
    outer = np.where(touches, np.int32(-1), per_side["boundary"])
    # A file's own periodic sides do not count, so that a run from before those were joined can be resumed.
    touching = np.where(touches, per_side["neighbour"], -1)
    fingerprint = _digest(*placed, touching, outer, *per_cell.values(), np.array(mesh.periodic_axes, dtype=np.int64))
    # Files of version 1 knew neither inner tags nor point arrays, and have only the first part.
    fits = mesh.point_fits.coefficients if mesh.point_fits else {}
    if fits or not np.array_equal(outer, per_side["boundary"]):
        fingerprint += "+" + _digest(per_side["boundary"], *(_leading_digits(c[:, 0]) for c in fits.values()))
    per_cell |= take(_fit_columns(mesh.point_fits), order)
    arrays = {name: values.shape[1:] for name, values in mesh.cell_arrays.items()}
    inner = tuple(np.unique(per_side["boundary"][per_side["boundary"] != outer]).tolist())
    fitted = {name: values.shape[1:] for name, values in fits.items()}
    catalogue = Catalogue(
        describe(mesh),
        fingerprint,
        mesh.regions,
        mesh.boundaries,
        arrays,
        fitted,
        inner,
        mesh.periodic_axes,
        mesh.caveats,
    )
    ordered_counts = counts[order]
    return catalogue, per_cell | shapes | {name: Ragged(ordered_counts, values) for name, values in per_side.items()}


def _point_numbers(points: Ragged, places: Ragged) -> Array:
    """From places among each cell's own points."""
    return points.values[(places.values.T + np.repeat(points.offsets[:-1], places.counts)).T]


def restore(catalogue: Catalogue, table: Table) -> Mesh:
    """The inverse of `tabulate`."""
    cells = take(uncut(table), np.argsort(table["number"]))
    corners, own, neighbour, twin = (cells[name] for name in ("corners", "point", "neighbour", "twin"))
    points = np.zeros((own.values.max() + 1, corners.values.shape[1]))
    points[own.values] = corners.values
    twins = np.where(twin.values < 0, -1, twin.offsets[table["number"][neighbour.values]] + twin.values)
    shifts = partners = None
    if SHIFT in cells:
        shifts = cells[SHIFT].values
        partners = np.where(shifts.any(axis=1), twins, -1)
        twins = np.where(partners < 0, twins, -1)
    shared, vertices, loops = twins >= 0, own.values, None
    if catalogue.dimension == 2:
        here, there = vertices[next_edges(own.offsets)], vertices
    else:
        vertices, loops = _point_numbers(own, cells["loops"]), offsets_of(cells["sizes"].values)
        here = there = Loops(points, loops, vertices).keys
    if not np.array_equal(there[twins[shared]], here[shared]):
        raise ValueError("neighbouring cells do not list the same faces")
    fits = {
        name: cells[f"{FIT}{k}"].reshape(-1, *size) for k, (name, size) in enumerate(catalogue.point_arrays.items())
    }
    return Mesh(
        points,
        twin.offsets,
        vertices,
        twins,
        cells["region"],
        catalogue.regions,
        cells["boundary"].values,
        catalogue.boundaries,
        {name: cells[catalogue.array_column(name)] for name in catalogue.arrays},
        warnings=tuple(catalogue.description.get("warnings", ())),
        loops=loops,
        point_fits=PointFits(cells[FIT_ORIGIN], fits) if fits else None,
        patches=Ragged(cells["fine"].counts, _point_numbers(own, cells["fine"])) if "fine" in cells else None,
        partners=partners,
        shifts=shifts,
        periodic_axes=catalogue.periodic_axes,
        caveats=catalogue.caveats,
    )
