"""Fill one part of a domain with the cells of a smoothed Voronoi diagram, clipped exactly to its edges."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.mesh.polygon import segments
from lymph_mpi.mesh.polygon.domain import Part
from lymph_mpi.mesh.polygon.rings import Rings, trace, used_points
from lymph_mpi.mesh.polygon.triangulation import cross
from lymph_mpi.mesh.raw import counted

# Four distant seeds close every cell. They are uneven, so that no four seeds share a circle.
_DISTANT = np.array([[-2.1, -2.0], [2.2, -2.3], [2.4, 2.05], [-2.35, 2.15]])
_OVER_RELAXATION, _MOMENTUM = 2.2, 0.5


def _spread_seeds(part: Part, count: int, random: np.random.Generator) -> Array:
    """A shaken golden-ratio lattice. Its density is even from the start, which Lloyd's method is slow to achieve."""
    low, high = segments.bounds(part.points)
    spacing = np.sqrt(part.area / count)
    trials = count * np.prod(high - low) / part.area
    while trials < 20 * count + 5e6:
        k = np.arange(int(trials) + 1)
        lattice = np.stack([(k * (5**0.5 - 1) / 2 + random.random()) % 1, (k + 0.5) / len(k)], axis=1)
        seeds = low + lattice * (high - low)
        seeds = seeds[part.contains(seeds)]
        if len(seeds) >= count:
            seeds = seeds[np.sort(random.permutation(len(seeds))[:count])]
            return _moved(part, seeds, random.uniform(-0.4, 0.4, seeds.shape) * spacing)
        trials *= min(2.0, (count + 1) / (len(seeds) + 0.5))
    raise InputError(f"The domain has a sliver near {name_point(part.points[0])}, too thin to mesh. Widen it.")


def _moved(part: Part, seeds: Array, steps: Array) -> Array:
    return seeds + steps * part.contains(seeds + steps)[:, None]


def _clipped_diagram(part: Part, seeds: Array) -> tuple[Array, Array, Array]:
    """Points, edges (edges, 2), and the seeds left and right of each edge (edges, 2); -1 is outside."""
    from scipy.spatial import Delaunay, cKDTree

    low, high = segments.bounds(part.points)
    middle = (low + high) / 2
    sites = np.vstack([seeds - middle, _DISTANT * np.hypot(*(high - low))])
    delaunay = Delaunay(sites, qhull_options="Qbb Qc Qz Q12 Q5")
    triangles = delaunay.simplices.astype(np.int64)
    first, u, v = (sites.take(triangles[:, k], axis=0) for k in range(3))
    u, v = u - first, v - first
    turned = segments.left_of(u * segments.dot(v, v)[:, None] - v * segments.dot(u, u)[:, None])
    centres = middle + (first + turned / (2 * cross(u, v))[:, None])
    triangle, corner = np.nonzero(delaunay.neighbors > np.arange(len(triangles))[:, None])
    ends = np.stack([delaunay.neighbors[triangle, corner], triangle], axis=1)
    owners = np.stack([triangles[triangle, corner - 2], triangles[triangle, corner - 1]], axis=1)

    a, b = centres.take(ends[:, 0], axis=0), centres.take(ends[:, 1], axis=0)
    c, d = part.points[part.ends[:, 0]], part.points[part.ends[:, 1]]
    within = segments.boxes(*(np.minimum(np.maximum(end, low), high) for end in (a, b)))
    i, j = segments.overlapping(within, segments.boxes(c, d))
    meet = segments.crossing(a[i], b[i], c[j], d[j])
    i, j = i[meet], j[meet]
    position = segments.crossing_position(c[j], d[j], a[i], b[i])
    points = np.vstack([centres, part.points, c[j] + position[:, None] * (d - c)[j]])
    cuts = np.arange(len(points) - len(i), len(points))
    inner, parents = segments.split(ends, i, cuts, segments.crossing_position(a[i], b[i], c[j], d[j]))
    outer, _ = segments.split(part.ends + len(centres), j, cuts, position)

    inside = part.contains((points.take(inner[:, 0], axis=0) + points.take(inner[:, 1], axis=0)) / 2)
    nearest = cKDTree(seeds, balanced_tree=False, compact_nodes=False).query(points[outer].mean(axis=1))[1]
    beside = np.stack([nearest, np.full(len(outer), -1)], axis=1)
    return points, np.vstack([inner.compress(inside, axis=0), outer]), np.vstack([owners[parents[inside]], beside])


def _to_centroids(part: Part, seeds: Array) -> Array:
    """(seeds, 2): from each seed to the centroid of its cell."""
    points, ends, owners = _clipped_diagram(part, seeds)
    start, stop = points.take(ends[:, 0], axis=0), points.take(ends[:, 1], axis=0)
    moments = np.zeros((3, len(seeds)))
    for owner, sign in zip(owners.T, (1, -1), strict=True):
        seed = seeds.take(owner, axis=0, mode="clip")
        a, b = start - seed, stop - seed
        twice = sign * cross(a, b) * (owner >= 0)
        for moment, weight in zip(moments, (3, *(a + b).T), strict=True):
            moment += np.bincount(np.maximum(owner, 0), twice * weight, len(seeds))[: len(seeds)]
    return (moments[1:] / np.maximum(moments[0], 1e-300)).T


def _smoothed(part: Part, seeds: Array) -> Array:
    """Lloyd's method, accelerated. Eleven passes match fifty plain ones from random seeds, and six match thirty."""
    before = seeds
    for _ in range(10 if len(seeds) <= 50_000 else 5):
        steps = _OVER_RELAXATION * _to_centroids(part, seeds) + _MOMENTUM * (seeds - before)
        before, seeds = seeds, _moved(part, seeds, steps)
    return _moved(part, seeds, _to_centroids(part, seeds))


def _cells(part: Part, seeds: Array) -> tuple[Rings, Array] | None:
    """The rings of the clipped cells, and the seed of each ring. A piece cut off from its cell joins a neighbour."""
    points, ends, owners = _clipped_diagram(part, seeds)
    ends, owners = np.vstack([ends, ends[:, ::-1]]), owners.T.ravel()
    for _ in range(10):
        across = np.roll(owners, len(owners) // 2)
        edges = np.flatnonzero((owners >= 0) & (owners != across))
        traced = trace(points, ends[edges], owners[edges])
        if traced is None:
            return None
        edges = edges[traced[1]]
        rings, seed_of = Rings(points, traced[0], ends[edges, 0]), owners[edges[traced[0][:-1]]]
        largest = np.zeros(seed_of.max() + 1)
        np.maximum.at(largest, seed_of, rings.areas)
        pieces = np.flatnonzero((rings.areas > 0) & (rings.areas < largest[seed_of]))
        if not len(pieces):
            return rings, seed_of
        for piece in pieces:
            span = slice(*rings.offsets[piece : piece + 2])
            beyond = owners[(edges[span] + len(owners) // 2) % len(owners)]
            neighbour = beyond[np.argmax(rings.lengths[span] * (beyond >= 0))]
            if neighbour >= 0:
                owners[edges[span]] = neighbour
    return None


def fill(part: Part, count: int, random: np.random.Generator) -> Rings:
    """Exactly `count` simple polygons that cover the part."""
    for _ in range(8):
        seeds = _smoothed(part, _spread_seeds(part, count, random))
        for _ in range(8):
            found = _cells(part, seeds)
            if found is None:
                break
            rings = found[0]
            enclosed = np.flatnonzero(rings.areas < 0)
            if not len(enclosed):
                whole = np.array_equal(found[1], np.arange(count)) and abs(rings.areas.sum() / part.area - 1) < 1e-7
                if not whole or len(np.unique(rings.cell * len(rings.points) + rings.vertices)) < len(rings.vertices):
                    break
                points, vertices = used_points(rings.points, rings.vertices)
                return Rings(points, rings.offsets, vertices)
            for ring in enclosed:
                _cut_through(seeds, rings.points[rings.vertices[slice(*rings.offsets[ring : ring + 2])]].mean(axis=0))
    raise InputError(
        f"The part of the domain at {name_point(part.points[0])} could not be cut into {counted(count, 'polygon')} "
        "without holes. Ask for more cells."
    )


def _cut_through(seeds: Array, place: Array) -> None:
    """Draw the second nearest seed closer, so that an edge passes through a hole that one cell surrounds."""
    distances = segments.norm(seeds - place)
    nearest, second = np.argsort(distances)[:2]
    between = (distances[nearest] + distances[second]) / 2
    for seed in (nearest, second):
        seeds[seed] = place + (seeds[seed] - place) * between / distances[seed]
