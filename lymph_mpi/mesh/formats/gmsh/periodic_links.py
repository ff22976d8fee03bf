"""Gmsh's $Periodic section. A link pairs the nodes of one point, curve or surface with those of another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing.damage import DAMAGE, not_periodic
from lymph_mpi.mesh.formats.parsing.scanner import Scanner
from lymph_mpi.mesh.raw import RawMesh, Translation
from lymph_mpi.mesh.sets import look_up

_MISFIT = 1e-5  # of a translation's length


class _Link(NamedTuple):
    affine: Array  # (4, 4) or empty
    labels: Array  # (pairs, 2): the number of a node, and of the one that it is a copy of


def _links(section: bytes, version: float, byte_order: str | None, size: str) -> Iterator[_Link]:
    """Before version 4.1 the section is text, also in a binary file."""
    scanner = Scanner(section, byte_order if version > 4 else None)
    for _ in range(scanner.integer(size)):
        scanner.numbers(3, "i4")
        if version > 4:
            count = scanner.integer(size)
        elif scanner.peek() == "affine":
            scanner.word()
            count = 16
        else:
            count = 0
        affine = scanner.numbers(count).reshape(-1, 4)
        yield _Link(affine, scanner.numbers(2 * scanner.integer(size), size).reshape(-1, 2))


def _translation(link: _Link, labels: Array, points: Array) -> Translation | None:
    """None if the link turns or mirrors, or says too little."""
    from scipy.spatial import cKDTree

    if link.affine.size and np.abs(link.affine[:3, :3] - np.eye(3)).max() > _MISFIT:
        return None
    pairs = look_up(labels, link.labels.ravel()).reshape(-1, 2)
    targets, sources = pairs[(pairs >= 0).all(axis=1)].T
    if not len(sources) and link.affine.size:
        shift = link.affine[:3, 3]
        gaps, nearest = cKDTree(points).query(points + shift)
        sources = np.flatnonzero(gaps <= _MISFIT * np.abs(shift).max())
        targets = nearest[sources]
    if not len(sources):
        return None
    # From the nodes, as Gmsh's scaling factor changes them but not the affine map.
    steps = points[targets] - points[sources]
    shift = np.median(steps, axis=0)
    is_one_shift = np.abs(steps - shift).max() < _MISFIT * np.abs(shift).max()
    return Translation(shift, sources, targets) if is_one_shift else None


def add_translations(raw: RawMesh, labels: Array, section: bytes, version: float, order: str | None, size: str) -> None:
    """`labels` are the file's numbers of the points. The mesh can do without a section that cannot be used."""
    try:
        found = [_translation(link, labels, raw.points) for link in _links(section, version, order, size)]
    except (InputError, *DAMAGE):
        raw.warnings.append(not_periodic("$Periodic section, which cannot be read"))
        return
    raw.translations += [translation for translation in found if translation is not None]
    if any(translation is None for translation in found):
        raw.warnings.append(not_periodic("$Periodic section, by a rotation or another map that is no translation"))
