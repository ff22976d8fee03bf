"""How much of a mesh's volume is lost when its higher-order cells keep only their corners."""

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.errors import name_point
from lymph_mpi.mesh.formats.parsing import volumes

MATTERS = 0.02  # of the volume


def _bulge(first: Array, last: Array, others: Array) -> Array:
    """(cells, 3): how far the middle of an edge is off its chord. Formats order `others` (cells, n, 3) differently."""
    chord, offsets = last - first, others - first[:, None]
    to_first, to_last = np.linalg.norm(offsets, axis=2), np.linalg.norm(others - last[:, None], axis=2)
    own = offsets[np.arange(len(first)), (to_first + to_last + 0.01 * np.abs(to_first - to_last)).argmin(axis=1)]
    along = np.clip((own * chord).sum(axis=1) / np.maximum((chord**2).sum(axis=1), 1e-300), 0.2, 0.8)[:, None]
    return (own - along * chord) / (4 * along * (1 - along))


def _measures(kind: int, corners: Array, others: Array) -> tuple[Array, Array]:
    """(cells,): the signed size of straight cells, and what parabolic edges add to it."""
    size, added = np.zeros(len(corners)), np.zeros(len(corners))
    loops = volumes.FACES.get(kind, [list(range(corners.shape[1]))])
    for loop in loops:
        edges = [(corners[:, a], corners[:, b]) for a, b in zip(loop, [*loop[1:], loop[0]], strict=True)]
        area = np.sum([np.cross(a, b) for a, b in edges], axis=0) / 2
        if kind in volumes.FACES:
            size += (area * corners[:, loop].mean(axis=1)).sum(axis=1) / 3
            added += sum((_bulge(a, b, others) * area).sum(axis=1) for a, b in edges) / 3
        else:
            size += np.linalg.norm(area, axis=1)
            strips = np.sum([np.cross(_bulge(a, b, others), b - a) for a, b in edges], axis=0)
            added += 2 / 3 * (strips * area).sum(axis=1) / np.maximum(size, 1e-300)
    return size, added


def straightening_warnings(points: Array, nodes: Array, layout: tuple[Array, Array, Array, Array]) -> list[str]:
    """`layout` has for each cell its type, where its nodes start, their count, and how many of them are corners."""
    types, starts, counts, corners = layout
    curved = np.flatnonzero(corners < counts)
    if not len(curved) or not 0 <= nodes.min() <= nodes.max() < len(points):
        return []
    points = np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])
    total, lost, worst = 0.0, 0.0, (0.0, points[0].tolist())
    for _, members in groups(types[curved].astype(np.int64) << 16 | counts[curved]):
        for cells in chunks(curved[members], 20_000):
            own, count = points[nodes[starts[cells, None] + np.arange(counts[cells[0]])]], corners[cells[0]]
            with np.errstate(all="ignore"):
                size, added = _measures(int(types[cells[0]]), own[:, :count] - own[:, :1], own[:, count:] - own[:, :1])
            added *= np.sign(size)
            total, lost = total + np.abs(size).sum(), lost + added.sum()
            worst = max(worst, (np.abs(added).max(), own[np.abs(added).argmax(), 0].tolist()))
    if not abs(lost) > MATTERS * (total + lost) * len(types) / len(curved):
        return []
    return [
        f"Curved cells are read by their corners alone, which {'loses' if lost > 0 else 'adds'} about "
        f"{abs(lost) / (total + lost):.0%} of the volume, as near {name_point(worst[1], 4)} in the "
        "file. Mesh the curved surfaces more finely."
    ]
