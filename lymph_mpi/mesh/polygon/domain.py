"""Cut an outline by its holes, layers and inclusions into connected parts, each of one region."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.mesh.arguments import UNIT_SQUARE, box_limits, coordinates, listed
from lymph_mpi.mesh.polygon import segments, validity
from lymph_mpi.mesh.polygon.rings import Rings, edge_keys, trace, used_points

_FEWEST_CHORDS = 24


@dataclass(frozen=True)
class Part:
    """A connected piece of one region. It lies to the left of its edges."""

    region: int
    area: float
    points: Array  # (points, 2)
    ends: Array  # (edges, 2)
    holes: int

    def contains(self, points: Array) -> Array:
        return segments.winding(points, self.points[self.ends[:, 0]], self.points[self.ends[:, 1]]) != 0


def _ring(corners: Array) -> Rings:
    return Rings(corners, np.array([0, len(corners)]), np.arange(len(corners)))


def _encloses(corners: Array, points: Array) -> Array:
    return segments.winding(points, corners, np.roll(corners, -1, axis=0)) != 0


def _shape(value: Any, what: str, spacing: float, forms: tuple[str, ...] = ("disc", "polygon")) -> Array:
    """The corners (n, 2) of a polygon, or of a disc with chords about `spacing` long."""
    known = {"disc": ("a disc [x, y, radius]", (3,)), "polygon": ("a polygon [[x, y], ...]", (-1, 2))}
    given = coordinates(value, what, " or ".join(known[f][0] for f in forms), *(known[f][1] for f in forms))
    if given.ndim == 1:
        if given[2] <= 0:
            raise InputError(f"{what} has the radius {given[2]:g}. Write it as [x, y, radius], with a positive radius.")
        count = 4 * int(np.clip(np.ceil(np.pi * given[2] / (2 * spacing)), _FEWEST_CHORDS // 4, 50_000))
        angles = 2 * np.pi * np.arange(count) / count
        return given[:2] + given[2] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    corners = given[(given != np.roll(given, -1, axis=0)).any(axis=1)]
    try:
        validity.check_corner_counts(_ring(corners).offsets)
        validity.check_simple(_ring(corners))
    except InputError:
        raise InputError(f"{what} crosses itself or has no area. List three or more corners, in order.") from None
    return corners


def _above(value: Any, what: str, low: Array, high: Array) -> Array:
    """A polygon around all that lies above an interface. Its first and its last four edges are not the user's."""
    given = coordinates(value, what, "a height or a polyline [[x, y], ...]", (), (-1, 2))
    line = np.array([[low[0], given], [high[0], given]]) if given.ndim == 0 else given
    if len(line) < 2:
        raise InputError(f"{what} needs at least two points, one on each side of the domain.")
    line = line[::-1] if line[0, 0] > line[-1, 0] else line
    (left, _), (right, top) = segments.bounds(np.vstack([line, 2 * low - high, 2 * high - low]))
    left, right, top = left - (high - low)[0], right + (high - low)[0], top + (high - low)[1]
    return np.vstack([[left, line[0, 1]], line, [right, line[-1, 1]], [right, top], [left, top]])


class Domain:
    """The shapes of a generated mesh, checked, with discs turned into polygons that suit `cells` cells."""

    def __init__(self, cells: int, box: Any, disc: Any, polygon: Any, holes: Any, inclusions: Any, layers: Any):
        limits = box_limits(box)
        given = {
            "box": not np.array_equal(limits, UNIT_SQUARE),
            "disc": disc is not None,
            "polygon": polygon is not None,
        }
        if len(forms := [form for form in given if given[form]]) > 1:
            raise InputError(f"The domain is given both as a {forms[0]} and as a {forms[1]}. Keep one of them.")
        if disc is not None:
            radius = _shape(disc, "The disc", np.inf, ("disc",))[0, 0] - disc[0]
            self.outer = _shape(disc, "The disc", max(radius, 1e-300) * np.sqrt(np.pi / cells), ("disc",))
        elif polygon is not None:
            self.outer = _shape(polygon, "The polygon", np.inf, ("polygon",))
        else:
            self.outer = limits[[0, 1], [[0, 0], [1, 0], [1, 1], [0, 1]]]
        low, high = segments.bounds(self.outer)
        spacing = np.sqrt(abs(_ring(self.outer).areas[0]) / cells)
        self.reach = 1e-9 * min(high - low) + 1e-14 * np.abs(self.outer).max()
        if spacing < 1e-9 * np.abs(self.outer).max():
            raise InputError("The domain is too small for its distance from the origin. Move it nearer.")
        self.holes = [_shape(hole, f"Hole {k}", spacing) for k, hole in enumerate(listed(holes, "holes"), 1)]
        self.inclusions = [
            _shape(shape, f"Inclusion {k}", spacing) for k, shape in enumerate(listed(inclusions, "inclusions"), 1)
        ]
        self.interfaces = [
            _above(line, f"Layer interface {k}", low, high) for k, line in enumerate(listed(layers, "layers"), 1)
        ]
        self.region_names = [f"layer{k + 1}" for k in range(len(self.interfaces) + 1)]
        self.region_names += [f"inclusion{k + 1}" for k in range(len(self.inclusions))]
        self.boundary_names = ["outer", *(f"hole{k + 1}" for k in range(len(self.holes)))]
        self.points, self.ends, self.curves, self.sides = self._divide()

    def _regions_at(self, points: Array) -> Array:
        """The region of each point; 0 outside."""
        inside = _encloses(self.outer, points)
        for hole in self.holes:
            inside &= ~_encloses(hole, points)
        regions = np.ones(len(points), dtype=np.int64)
        for k, interface in enumerate(self.interfaces, 1):
            above = _encloses(interface, points)
            for point in points[inside & above & (regions != k)][:1]:
                raise InputError(
                    f"Layer interface {k} lies below interface {k - 1} near {name_point(point)}. List the interfaces "
                    "from bottom to top. They may touch, but not cross."
                )
            regions += above
        for number, inclusion in enumerate(self.inclusions, len(self.interfaces) + 2):
            regions[_encloses(inclusion, points)] = number
        return regions * inside

    def _divide(self) -> tuple[Array, Array, Array, Array]:
        """Points, and the edges between regions: their ends, their curve, and the regions left and right of them."""
        curves = [self.outer, *self.holes, *self.inclusions, *self.interfaces]
        counts = np.array([len(curve) for curve in curves])
        rings = Rings(np.vstack(curves), np.append(0, np.cumsum(counts)), np.arange(counts.sum()))
        a, b = rings.segments(rings.vertices)
        i, j = segments.overlapping(segments.boxes(a, b), segments.boxes(a, b))
        meet = (i < j) & segments.crossing(a[i], b[i], a[j], b[j], self.reach)
        i, j = i[meet], j[meet]
        points = np.vstack([a, a[i] + segments.crossing_position(a[i], b[i], a[j], b[j])[:, None] * (b - a)[i]])
        targets = segments.coincident(points, np.full(len(points), self.reach))
        points, numbers = used_points(points, targets)
        ends = numbers[rings.ends]
        cuts = segments.points_on_segments(points, points[ends[:, 0]], points[ends[:, 1]], np.full(len(a), self.reach))
        ends, parents = segments.split(ends, *cuts)
        distinct = np.unique(edge_keys(ends, len(points)), return_index=True)[1]
        distinct = distinct[ends[distinct, 0] != ends[distinct, 1]]
        ends, parents = ends[distinct], parents[distinct]
        a, b = points[ends[:, 0]], points[ends[:, 1]]
        aside = segments.left_of(b - a) * (2 * self.reach / segments.norm(b - a))[:, None]
        sides = np.stack([self._regions_at((a + b) / 2 + sign * aside) for sign in (1, -1)], axis=1)
        kept = sides[:, 0] != sides[:, 1]
        curve = rings.cell[parents]
        added = (parents == rings.offsets[curve]) | (parents >= rings.offsets[curve + 1] - 4)
        interface = curve - (len(curves) - len(self.interfaces)) + 1
        for k in interface[kept & added & (interface > 0)][:1]:
            raise InputError(f"Layer interface {k} ends inside the domain. Continue it to both sides, or beyond.")
        for k, hole in enumerate(self.holes, 1):
            if not (kept & (curve == k)).any() and not self._regions_at(hole).any():
                raise InputError(f"Hole {k} cuts nothing from the domain, or all of it. Check its position and size.")
        for number, name in enumerate(self.region_names, 1):
            if number not in sides:
                raise InputError(f"The region {name} is empty: it lies outside the domain, or is covered. Move it.")
        return points, ends[kept], curve[kept], sides[kept]

    def parts(self) -> list[Part]:
        regions = self.sides.T.ravel()
        ends = np.vstack([self.ends, self.ends[:, ::-1]])[regions > 0]
        regions = regions[regions > 0]
        traced = trace(self.points, ends, regions)
        if traced is None:
            raise InputError("Two of the domain's shapes nearly coincide. Move them apart, or make them meet exactly.")
        offsets, order = traced
        ends, regions = ends[order], regions[order[offsets[:-1]]]
        rings = Rings(self.points, offsets, ends[:, 0])
        # The ring round a hole belongs to the smallest outer ring of its region that holds it.
        a, b = rings.segments(offsets[:-1])
        beside = (a + b) / 2 + segments.left_of(b - a) * (2 * self.reach / segments.norm(b - a))[:, None]
        owners = np.arange(len(regions))
        for ring in np.argsort(-rings.areas)[: np.count_nonzero(rings.areas > 0)]:
            corners = self.points[rings.vertices[offsets[ring] : offsets[ring + 1]]]
            owners[(rings.areas < 0) & (regions == regions[ring]) & _encloses(corners, beside)] = ring
        parts = []
        for ring, members in groups(owners):
            points, own = used_points(self.points, ends[owners[rings.cell] == ring])
            parts.append(Part(int(regions[ring]), rings.areas[members].sum(), points, own, len(members) - 1))
        return parts
