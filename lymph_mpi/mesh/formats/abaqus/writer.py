"""Write a flat input file that both Abaqus and CalculiX take. Regions are element sets, and boundaries surfaces."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.abaqus.model import bases_first
from lymph_mpi.mesh.formats.listing import Listing
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.whole import Group, Mesh

_TYPES = {
    elements.TRIANGLE: "CPS3",
    elements.QUAD: "CPS4",
    volumes.TETRAHEDRON: "C3D4",
    volumes.PYRAMID: "C3D5",
    volumes.WEDGE: "C3D6",
    volumes.HEXAHEDRON: "C3D8",
}
_WIDEST_NUMBER = 20  # CalculiX reads no further
_IN_A_LINE = 8


def _number(value: float) -> str:
    spellings = (repr(value), *(f"{value:.{digits}g}" for digits in (16, 15, 14, 13)))
    return next(text for text in spellings if len(text) <= _WIDEST_NUMBER)


def _labelled(known: tuple[Group, ...], codes: Array, kind: str) -> Iterator[tuple[str, Array]]:
    """A name starts with a letter, so a number gets one in front. Commas and quotes would end it."""
    for group in known:
        label = re.sub(r'[",=\x00-\x1f]', "_", group.name or f"{kind}{group.number}")
        label = kind + label if label.startswith("_") else label
        is_plain = label.replace("-", "_").isidentifier()
        yield label if is_plain else f'"{label}"', np.flatnonzero(np.isin(codes, group.codes))


def _lines(rows: Iterable[Iterable[object]]) -> str:
    return "".join(", ".join(map(str, row)) + "\n" for row in rows)


def _listed(places: Array) -> str:
    numbers = (places + 1).tolist()
    return _lines(numbers[k : k + _IN_A_LINE] for k in range(0, len(numbers), _IN_A_LINE))


def write(mesh: Mesh, listing: Listing, path: Path) -> None:
    count = mesh.cell_count
    types, cells, faces = listing.types[:count], listing.nodes[np.arange(count)], listing.nodes
    faces = faces[np.arange(count, len(faces))]
    raw = elements.from_elements(mesh.points, types, cells.counts, cells.values)
    sides = sets.sides_of(raw)
    side = sets.look_up(*(sets.set_keys(own.offsets, own.values) for own in (sides, faces)))
    owner = np.searchsorted(raw.offsets, side, "right") - 1
    number = 1 + (side - raw.offsets[owner] + bases_first(types[owner])) % np.diff(raw.offsets)[owner]
    with open(path, "w", encoding="utf-8") as file:
        file.write("*HEADING\nA mesh from lymph_mpi\n*NODE\n")
        file.write(_lines([k, *map(_number, point)] for k, point in enumerate(mesh.points.tolist(), 1)))
        for kind, rows in groups(types):
            table = np.column_stack([rows, cells[rows].values.reshape(len(rows), -1)]) + 1
            file.write(f"*ELEMENT, TYPE={_TYPES[kind]}\n{_lines(table.tolist())}")
        for label, rows in _labelled(mesh.regions, mesh.region_codes, "region"):
            file.write(f"*ELSET, ELSET={label}\n{_listed(rows)}")
        for label, rows in _labelled(listing.boundaries, listing.face_codes, "boundary"):
            entries = zip((owner[rows] + 1).tolist(), (f"S{k}" for k in number[rows]), strict=True)
            file.write(f"*SURFACE, NAME={label}, TYPE=ELEMENT\n{_lines(entries)}")
            file.write(f"*NSET, NSET={label}\n{_listed(np.unique(faces[rows].values))}")
