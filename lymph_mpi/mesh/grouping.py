"""Turn a file's tags into the regions and boundaries of a mesh."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.polygon.rings import Rings, edge_keys
from lymph_mpi.mesh.polygon.segments import bounds, boxes, distance, overlapping
from lymph_mpi.mesh.polygon.stitching import loose_reach
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.tagging import walls
from lymph_mpi.mesh.raw import RawMesh, Tag, are_whole, closed_crack, integers, numbered_tags, open_tie
from lymph_mpi.mesh.whole import Group, Mesh
from lymph_mpi.parallel.tables import Ragged

# In order of preference, in lower case and without separators.
_USUAL_ARRAYS = (
    *("material", "materials", "materialid", "materialids", "matid", "mat", "region", "regions", "gmshphysical"),
    *("physical", "cellentityids", "meditref", "subdomain", "subdomains", "celltags", "nametoread", "attribute"),
    *("tag", "tags", "marker", "markers", "label", "ref", "regionid", "id"),
)


def encode(count: int, tags: list[Tag]) -> tuple[Array, tuple[Group, ...]]:
    """A code for each distinct combination of tags (-1 for none), and the groups that are not empty."""
    tags = [tag for tag in tags if len(tag.members)]
    codes, unused = np.full(count, -1), 0
    for tag in tags:
        before, position = np.unique(codes[tag.members], return_inverse=True)
        codes[tag.members] = unused + position
        unused += len(before)
    tagged = codes >= 0
    codes[tagged] = np.unique(codes[tagged], return_inverse=True)[1]
    return codes, tuple(Group(tag.number, tag.name, tuple(np.unique(codes[tag.members]).tolist())) for tag in tags)


def _usual_array(raw: RawMesh) -> str | None:
    plain = {"".join(filter(str.isalnum, name.lower())): name for name in raw.cell_arrays}
    found = []
    for usual in filter(plain.__contains__, _USUAL_ARRAYS):
        values = raw.cell_arrays[plain[usual]]
        numbers_the_cells = usual == "id" and len(np.unique(values)) == len(values) > 20
        if values.ndim == 1 and are_whole(values).all() and not numbers_the_cells:
            found.append(plain[usual])
    if any(not np.array_equal(raw.cell_arrays[name], raw.cell_arrays[found[0]]) for name in found[1:]):
        raw.repairs.append(f"took the regions from '{found[0]}' (region_array chooses among {', '.join(found)})")
    return found[0] if found else None


def tag_from_array(raw: RawMesh, name: str | None) -> None:
    """Take regions and boundaries from the named array or, if the file has no groups, from one with a usual name."""
    if name is None or name == raw.region_array:
        name = None if raw.regions else _usual_array(raw)
        if name is None:
            return
    elif name not in raw.cell_arrays:
        raise InputError(f"There is no cell array '{name}' for the regions. {suggestion(name, raw.cell_arrays)}")
    if raw.cell_arrays[name].ndim > 1:
        raise InputError(f"The cell array '{name}' has several components. Choose one with a number for each cell.")
    raw.regions = numbered_tags(integers(raw.cell_arrays[name], f"values of the region array '{name}'"))
    if name in raw.line_arrays and not raw.boundaries:
        lines = np.flatnonzero(are_whole(raw.line_arrays[name]))
        tags = numbered_tags(raw.line_arrays[name][lines].astype(np.int64))
        raw.boundaries = [Tag(tag.number, None, lines[tag.members]) for tag in tags]


def regions_of(count: int, tags: list[Tag]) -> tuple[Array, tuple[Group, ...]]:
    """Cells with no tag form region 0, or region 1 if that is all of them."""
    bare = np.ones(count, dtype=bool)
    for tag in tags:
        bare[tag.members] = False
    if bare.any():
        for tag in tags:
            bare[tag.members] |= tag.number == 0
        tags = [Tag(int(not any(len(tag.members) for tag in tags)), None, np.flatnonzero(bare)), *tags]
        tags[1:] = [tag for tag in tags[1:] if tag.number != 0]
    return encode(count, tags)


def sides(rings: Rings) -> list[Tag]:
    """The open edges along each side of the bounding box."""
    a, b = rings.segments(rings.open_edges)
    low, high = bounds(a)
    reach = 1e-5 * np.hypot(*(high - low))
    places = {"left": (0, low), "right": (0, high), "bottom": (1, low), "top": (1, high)}
    return [
        Tag(None, name, rings.open_edges[np.maximum(abs(a - corner), abs(b - corner))[:, axis] <= reach])
        for name, (axis, corner) in places.items()
    ]


def box_sides(mesh: Mesh) -> list[Tag]:
    """The open sides at the low and then the high end of each axis."""
    return sides(Rings.of(mesh)) if mesh.loops is None else walls(Shells.of(mesh))


def edges_under(rings: Rings, lines: Array, step: float) -> tuple[Array, Array]:
    """Pairs (line, edge), with both sides of an inner edge: by their point numbers or, failing that, by position."""
    if not len(lines):
        return lines[:, 0], lines[:, 0]
    edges, keys = np.argsort(rings.keys), edge_keys(lines, len(rings.points))
    found = edges[np.minimum(np.searchsorted(rings.keys, keys, sorter=edges), len(edges) - 1)]
    same = rings.keys[found] == keys
    line, edge, others = np.flatnonzero(same), found[same], np.flatnonzero(~same)
    if len(others):
        start, stop = rings.points[lines[others, 0]], rings.points[lines[others, 1]]
        a, b = rings.segments(edges)
        reach = loose_reach(rings, edges, step)
        i, j = overlapping(boxes(start, stop), boxes(a, b, reach))
        on = np.maximum(distance(a[j], start[i], stop[i]), distance(b[j], start[i], stop[i])) <= reach[j]
        line, edge = np.append(line, others[i[on]]), np.append(edge, edges[j[on]])
    inner = rings.twins[edge] >= 0
    return np.append(line, line[inner]), np.append(edge, rings.twins[edge[inner]])


def tags_on_sides(raw: RawMesh, element: Array, side: Array, twins: Array, merged: bool) -> list[Tag]:
    """The file's tags of its lines or facets, on the sides that those are paired with."""
    if not raw.boundaries and not raw.ties:
        return []
    faces = sets.tagged_faces(raw)
    under = Ragged(np.bincount(element, minlength=len(faces)), side[np.argsort(element)])
    tagged = np.unique(np.concatenate([side[:0], *(tag.members for tag in raw.boundaries)]))
    thing = "tagged line" if raw.loops is None else "tagged face"
    raw.note("ignored", int(np.count_nonzero(under.counts[tagged] == 0)), thing, " off the boundary")
    inner = np.unique(element[twins[side] >= 0])
    raw.warnings += [open_tie(tie.name) for tie in raw.ties if not np.isin(tie.facing, inner).all()]
    # A file that gives every cell points of its own means no cracks by that.
    if merged and len(inner) and len(rows := sets.open_sides(raw)) < raw.offsets[-1]:
        keys, apart = (sets.set_keys(own.offsets, own.values) for own in (faces[inner], sets.sides_of(raw)[rows]))
        tied = np.concatenate([inner[:0], *(tie.faces for tie in raw.ties)])
        lips = inner[np.isin(keys, apart) & ~np.isin(keys, keys[np.isin(inner, tied)])]
        closed = [tag.label for tag in raw.boundaries if tag.label != "0" and np.isin(tag.members, lips).any()]
        raw.warnings += [closed_crack(label) for label in dict.fromkeys(closed) if label not in raw.joints]
    return [Tag(tag.number, tag.name, under[tag.members].values) for tag in raw.boundaries]


def with_box_sides(twins: Array, tags: list[Tag], box: list[Tag]) -> tuple[Array, tuple[Group, ...]]:
    """The codes and groups of the tags, and of the sides of the box whose names those do not use.

    Inner faces get the last codes, so that those of outer faces do not depend on them.
    """
    taken = {tag.name.lower() for tag in tags if tag.name}
    tags = tags + [side for side in box if side.name not in taken]
    codes, _ = encode(len(twins), [replace(tag, members=tag.members[twins[tag.members] < 0]) for tag in tags])
    # Many programs mark all the faces that nobody chose with 0.
    inside = [replace(tag, members=tag.members[(twins[tag.members] >= 0) & (tag.label != "0")]) for tag in tags]
    inner, _ = encode(len(twins), inside)
    codes[inner >= 0] = inner[inner >= 0] + codes.max() + 1
    held = [
        np.unique(codes[np.append(t.members[twins[t.members] < 0], i.members)])
        for t, i in zip(tags, inside, strict=True)
    ]
    return codes, tuple(
        Group(t.number, t.name, tuple(own.tolist())) for t, own in zip(tags, held, strict=True) if len(own)
    )


def named(wanted: object, groups: Sequence[Group]) -> list[Group]:
    """The groups that a user means by a name or a number."""
    text = str(wanted).strip().removesuffix(".0")
    return (
        [group for group in groups if group.name == text and isinstance(wanted, str)]
        or [group for group in groups if str(group.number) == text]
        or [group for group in groups if (group.name or "").strip().lower() == text.lower()]
    )


def codes_named(
    names: Iterable[object], groups: Sequence[Group], fault: str, inner: Sequence[int] = ()
) -> tuple[int, ...] | None:
    """None stands for all. Faces with the `inner` codes are chosen only by the name of their group."""
    codes: list[int] = []
    for wanted in names:
        text, found = str(wanted).strip().removesuffix(".0"), named(wanted, groups)
        if not found and text.lower() == "all":
            if not inner:
                return None
            codes += [-1, *(code for group in groups for code in group.codes if code not in inner)]
        elif not found:
            known = [group.label for group in groups] + [str(g.number) for g in groups if g.number is not None]
            raise InputError(f"{fault} '{text}'. {suggestion(text, [*known, 'all'])}")
        codes += [code for group in found for code in group.codes]
    return tuple(codes)


def with_inner_faces_of(mesh: Mesh, wanted: Iterable[object]) -> Mesh:
    """Without the tags on all other inner faces."""
    kept = [code for name in wanted for group in named(name, mesh.boundaries) for code in group.codes]
    codes = np.where((mesh.twins < 0) | np.isin(mesh.boundary_codes, kept), mesh.boundary_codes, -1)
    present = set(np.unique(codes).tolist())
    groups = [replace(g, codes=tuple(code for code in g.codes if code in present)) for g in mesh.boundaries]
    return replace(mesh, boundary_codes=codes, boundaries=tuple(group for group in groups if group.codes))
