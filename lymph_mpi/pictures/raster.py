"""Stored fields at the pixels of some views. Memory depends on the picture, not on the mesh."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.mesh.distributed.storage import open_file
from lymph_mpi.output.snapshot import Kept, Snapshot, catalogue_of, kept_by, pieces, record_of
from lymph_mpi.space.components import component_names
from lymph_mpi.space.looking import squared_slopes
from lymph_mpi.space.points import Points
from lymph_mpi.views.plane import Plane, best_plane, centre_of_action, plane_scores, read_plane
from lymph_mpi.views.section import Section
from lymph_mpi.views.surface import Surface, camera_for
from lymph_mpi.views.view import View

LABELS = ("degree", "rank", "region")


class Quantity(NamedTuple):
    """What a panel shows: cell data, a scalar field, a component of a vector or a tensor, or a vector's length."""

    name: str
    field: str | None = None
    component: int | None = None  # None for a length


class Outlook(NamedTuple):
    """How to look at a solid: the planes of slices, and the azimuth and elevation for its surface."""

    planes: Sequence[str] = ()
    camera: Sequence[float] | None = None


def choose_quantities(snapshot: Snapshot, names: Iterable[str]) -> list[Quantity]:
    """A vector's name gives its length, and a tensor's the components on and above its diagonal."""
    known = [Quantity(name, name, None if rank else 0) for name, rank in snapshot.fields.items()]
    known += [
        Quantity(f"{name}_{axes}", name, k)
        for name, rank in snapshot.fields.items()
        for k, axes in enumerate(component_names(rank, len(snapshot.mesh["box"])) if rank else ())
    ]
    with open_file(snapshot.path) as file:
        adaptive = "indicator" in file["cells"] or "final_indicator" in file["cells"]
    known += [Quantity(name) for name in (*LABELS, *["indicator"] * adaptive)]
    # A field of the model keeps its name, should a component or cell data have the same.
    by_name = {q.name.lower(): q for q in reversed(known)} | {q.name: q for q in reversed(known)}
    chosen = []
    for name in names:
        if not (found := by_name.get(name) or by_name.get(name.strip().lower())):
            raise InputError(f"{snapshot.path} has no field '{name}'. {suggestion(name, [q.name for q in known])}")
        if found.component is None and snapshot.fields.get(found.field or "") == 2:
            chosen += [q for q in known if q.field == found.field and q != found and q.name[-2] <= q.name[-1]]
        else:
            chosen.append(found)
    return list(dict.fromkeys(chosen))


def _regions(snapshot: Snapshot) -> Array:
    with open_file(snapshot.path) as file:
        return file["mesh/region"][()]


class Raster:
    """It serves all snapshots of one run. `snapshot` decides where the slices go that are given no place.

    After `sample`, `inside` tells for each view which pixels show the mesh.
    """

    def __init__(self, snapshot: Snapshot, quantities: Sequence[Quantity], outlook: Outlook) -> None:
        self.quantities, self._kept, box = quantities, kept_by(snapshot), np.array(snapshot.mesh["box"], dtype=float)
        self._covers: dict[int, list[tuple[Array, Points, Array]]] = {}
        self._interior = np.array(record_of(snapshot)["display"]["interior"] or [[-np.inf, np.inf]]).T
        self._fingerprint = catalogue_of(snapshot).fingerprint
        regions = _regions(snapshot)
        given: list[Plane | int | None] = [read_plane(text, box) for text in outlook.planes]
        if len(box) < 3:
            if outlook.camera:
                raise InputError("--view turns a mesh in 3D, but this one is flat. Leave it out.")
            self.views: list[View] = [Section(snapshot.mesh, regions)]
            return
        given = given or [None] * (outlook.camera is None)
        scores = np.zeros(0) if all(isinstance(each, Plane) for each in given) else self._scores(snapshot, box)
        planes = [each if isinstance(each, Plane) else best_plane(box, scores, each) for each in given]
        self.views = [Section(snapshot.mesh, regions, plane) for plane in planes]
        if outlook.camera or not outlook.planes:
            camera = outlook.camera or camera_for(box, centre_of_action(scores))
            with open_file(snapshot.path) as file:
                stored = file["mesh/wall.corners/values" if "root" in file["mesh"] else "mesh/corners/values"]
                corners = (stored[k : k + 500_000] for k in range(0, len(stored), 500_000))
                self.views.insert(0, Surface(snapshot.mesh, regions, corners, camera, planes))

    def _scores(self, snapshot: Snapshot, box: Array) -> Array:
        """Each field counts the same, whatever its units."""
        names = list(dict.fromkeys(q.field for q in self.quantities if q.field)) or list(snapshot.fields)[:1]
        scores = np.sum(
            [
                [plane_scores(space.mesh, box, squared_slopes(fields[n].space, fields[n].coefficients)) for n in names]
                for space, fields, _ in pieces(snapshot, self._kept)
            ],
            axis=0,
        )
        return (scores / np.maximum(scores.max(axis=(2, 3), keepdims=True), np.finfo(float).tiny)).sum(axis=0)

    def sample(self, snapshot: Snapshot) -> list[list[Array]]:
        """For each quantity an image in each view, NaN where it is absent. Fields are so in matched layers."""
        if (fingerprint := catalogue_of(snapshot).fingerprint) != self._fingerprint:
            self._fingerprint = fingerprint
            self._kept = Kept()
            self._covers.clear()
            for view in self.views:
                view.remesh(snapshot.mesh, _regions(snapshot))
        images = [[np.full(view.shape, np.nan) for view in self.views] for _ in self.quantities]
        self.inside = [np.zeros(view.shape, dtype=bool) for view in self.views]
        for piece in pieces(snapshot, self._kept):
            mesh = piece.space.mesh
            covers = self._covers.get(mesh.first)
            if covers is None:
                covers = [
                    (at, Points(mesh, cells, x, True), ((x < self._interior[0]) | (x > self._interior[1])).any(axis=1))
                    for at, cells, x in (view.cover(mesh) for view in self.views)
                ]
                self._covers |= {mesh.first: covers} if mesh.first in self._kept else {}
            for number, (pixels, points, in_layer) in enumerate(covers):
                self.inside[number].flat[pixels] = True
                values = {name: piece.fields[name].at(points) for name in {q.field for q in self.quantities} if name}
                for own, (name, field, component) in zip(images, self.quantities, strict=True):
                    if field is None:
                        shown = piece.cell_data[name][points.cells] if name in piece.cell_data else np.nan
                    else:
                        shown = np.hypot.reduce(values[field], 1) if component is None else values[field][:, component]
                        shown = np.where(in_layer, np.nan, shown)
                    own[number].ravel()[pixels] = shown
        return images
