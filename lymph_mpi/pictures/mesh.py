"""A picture of a mesh: its regions and boundaries beside the roundness of its cells."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lymph_mpi.arrays import Array, chunks
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.table import tabulate
from lymph_mpi.mesh.polygon.quality import roundness
from lymph_mpi.mesh.polygon.rings import Rings
from lymph_mpi.mesh.polygon.segments import bounds
from lymph_mpi.mesh.polyhedron.quality import roundness as solid_roundness
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.whole import Group, Mesh
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Ragged, Table, take
from lymph_mpi.pictures.figures import new_figure, save_figure
from lymph_mpi.pictures.layout import Layout, painted
from lymph_mpi.views.plane import Plane
from lymph_mpi.views.section import Section
from lymph_mpi.views.surface import Surface, camera_for

_MOST_LABELS = 12


def _palette(codes: Array, groups: tuple[Group, ...], colours: str, kind: str) -> tuple[Array, dict[str, Any]]:
    """A colour for each item, and the legend. Items in several groups show their combination."""
    labels: dict[int, list[str]] = {}
    for group in groups:
        for code in group.codes:
            labels.setdefault(code, []).append(group.label.replace("$", r"\$"))
    palette = colormaps[colours]
    shown = sorted(labels)[: min(_MOST_LABELS, palette.N)]
    legend = {f"{kind} {', '.join(labels[code])}": palette(code) for code in shown}
    return np.where(codes[:, None] >= 0, palette(codes % palette.N), (0, 0, 0, 1)), legend


def _legend(figure: Figure, regions: dict[str, Any], boundaries: dict[str, Any], place: Any) -> None:
    handles: list[Any] = [Patch(color=colour, label=label) for label, colour in regions.items()]
    handles += [Line2D([], [], color=colour, label=label) for label, colour in boundaries.items()]
    figure.legend(handles=handles, loc=place, ncols=5, fontsize="small", frameon=False)


def draw_mesh(mesh: Mesh, path: Path, title: str = "") -> None:
    heading = f"{title}{': ' if title else ''}{mesh.cell_count:,} cells"
    save_figure((_flat if mesh.dimension == 2 else _solid)(mesh, heading), path)


def _flat(mesh: Mesh, title: str) -> Figure:
    rings = Rings.of(mesh)
    low, high = bounds(mesh.points)
    aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.15, 2))
    wide = aspect < 0.5
    figure = new_figure(*(11, 19 * aspect + 2.5) if wide else (13, 5.5 * aspect + 2), dpi=130, layout="constrained")
    tags, shapes = figure.subplots(*((2, 1) if wide else (1, 2)))
    # Repeating a last corner gives one array, which Matplotlib takes far faster than a list of polygons.
    corners = np.minimum(rings.offsets[:-1, None] + np.arange(rings.counts.max()), rings.offsets[1:, None] - 1)
    polygons = mesh.points[mesh.vertices[corners]]
    outline = {"edgecolors": "0.2", "linewidths": min(0.6, 15 / mesh.cell_count**0.5)}

    faces, regions = _palette(mesh.region_codes, mesh.regions, "Set3", "region")
    tags.add_collection(PolyCollection(polygons, facecolors=faces, **outline))
    edges = np.flatnonzero((mesh.twins < 0) | (mesh.boundary_codes >= 0))
    lines, boundaries = _palette(mesh.boundary_codes[edges], mesh.boundaries, "tab10", "boundary")
    tags.add_collection(LineCollection(list(mesh.points[rings.ends[edges]]), colors=lines, linewidths=1.5))
    _legend(figure, regions, boundaries, "outside lower center")

    shading = PolyCollection(polygons, array=roundness(rings), clim=(0, 1), **outline)
    shapes.add_collection(shading)
    figure.colorbar(shading, ax=shapes, shrink=0.7)
    for axes, heading in ((tags, "Regions and boundaries"), (shapes, "Roundness: 4π area / perimeter²")):
        axes.autoscale_view()
        axes.set(aspect="equal", title=heading, xlabel="x", ylabel="y")
    figure.suptitle(title, parse_math=False)
    return figure


def _middle_plane(table: Table, box: Array) -> tuple[Plane, Array]:
    """The one that cuts the most regions, and then the most cells; and which cells it may cut."""
    corners, middle = table["corners"], box.mean(axis=1)
    low, high = (extreme.reduceat(corners.values, corners.offsets[:-1]) for extreme in (np.minimum, np.maximum))
    cut = (low <= middle + 1e-6 * np.ptp(box, axis=1)) & (high > middle)
    axis = max(range(3), key=lambda k: (len(np.unique(table["region"][cut[:, k]])), cut[:, k].sum(), k))
    return Plane(np.eye(3)[axis], middle[axis], f"{COORDINATES[axis]} = {middle[axis]:.6g}"), cut[:, axis]


def _solid(mesh: Mesh, title: str) -> Figure:
    """The surface from two sides, and a slice."""
    catalogue, table = tabulate(replace(mesh, partners=None, shifts=None))
    description, beside = catalogue.description, table["neighbour"]
    plane, cut = _middle_plane(table, np.array(description["box"]))
    # Only the cells that can show get a geometry. Any of those serves as a neighbour that cannot.
    shown = cut | (np.minimum.reduceat(beside.values, beside.offsets[:-1]) < 0)
    table["neighbour"] = Ragged(
        beside.counts, np.where(beside.values < 0, -1, np.maximum(np.cumsum(shown) - 1, 0)[beside.values])
    )
    table = take(table, np.flatnonzero(shown))
    above = camera_for(np.array(description["box"]))
    corners, cameras = [table["corners"].values], (above, (above[0] + 180, -above[1]))
    surfaces = [Surface(description, table["region"], corners, camera, [plane]) for camera in cameras]
    surfaces[0].title, surfaces[1].title = "from above", "from below"
    views = [*surfaces, Section(description, table["region"], plane)]
    layout = Layout(
        views, 2, footer=20 * (min(len(mesh.regions), _MOST_LABELS) + min(len(mesh.boundaries), 10)) // 5 + 30
    )
    numbers = [np.full(view.shape, -1) for view in views]
    for rows in chunks(np.arange(shown.sum()), 20_000):
        piece = LocalMesh(Communicator(), catalogue, rows[[0, -1]] + [0, 1], take(table, rows), alone=True)
        for view, own in zip(views, numbers, strict=True):
            pixels, cells, _ = view.cover(piece)
            own.flat[pixels] = piece.numbers[cells]

    shading, shapes = ScalarMappable(Normalize(0, 1)), solid_roundness(Shells.of(mesh))
    faces, regions = _palette(mesh.region_codes, mesh.regions, "Set3", "region")
    for number, (view, own) in enumerate(zip(views, numbers, strict=True)):
        name, tags, light = "Regions", faces[own], view.light()
        if isinstance(view, Surface):
            tags, boundaries = _palette(view.boundaries, mesh.boundaries, "tab10", "boundary")
            name, tags = "Boundaries", (tags * (view.boundaries[:, None] >= 0)).reshape(*view.shape, 4)
        for tile, (heading, colours) in enumerate(((name, tags), ("Roundness", shading.to_rgba(shapes[own])))):
            colours = (255 * colours * (own[..., None] >= 0)).astype(np.uint8)
            layout.panel(tile, number, heading, ("0.2", 0.8)).set_data(painted(colours, own >= 0, light))
    layout.figure.colorbar(shading, layout.bar(1))
    _legend(layout.figure, regions, boundaries, "lower center")
    layout.heading.set_text(title)
    return layout.figure
