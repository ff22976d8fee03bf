"""The nodes, elements and sets that the cards define.

Element sets and the materials of sections are the regions. Surfaces and node sets are the boundaries. The order of the
cards matters only among sets: nodes and elements are taken first, then the sets, and then what names a set.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.abaqus.cards import SHELL, WITHOUT_EXTENT, Card, element_type
from lymph_mpi.mesh.formats.abaqus.names import ASSEMBLY, SPAN, NumberedSets, Scopes, Sets
from lymph_mpi.mesh.formats.abaqus.ties import add_tie
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import AXISYMMETRIC, lost_tags, not_periodic
from lymph_mpi.mesh.formats.parsing.scanner import parse_number
from lymph_mpi.mesh.raw import RawMesh, are_whole, check_corners, integers
from lymph_mpi.mesh.whole import Caveat
from lymph_mpi.parallel.tables import Ragged

_GENERATING = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import")
_CONSTRAINTS = ("equation", "mpc", "periodicmedia", "cyclicsymmetrymodel")
_PERIODIC_TIES = {"cyclic symmetry", "cyclicsymmetry", "multistage", "fluid periodic", "fluid cyclic"}
_OWN_FACES = ("SPOS", "SNEG", "SP", "SN")  # of an element without thickness


class _Block(NamedTuple):
    card: Card
    scope: int
    kind: int  # VTK's
    rows: Array  # the key of each element, and those of its nodes


def bases_first(types: Array) -> Array:
    """Abaqus counts the bases of a solid first, and `volumes.FACES` last. This is how many each type has."""
    prisms = (volumes.WEDGE, volumes.HEXAHEDRON, volumes.CURVED_WEDGE, volumes.CURVED_HEXAHEDRON)
    return np.isin(types, volumes.TYPES).astype(np.int64) + np.isin(types, prisms)


def _nodes(card: Card) -> tuple[Array, Array]:
    """The numbers and the points. Coordinates that are left out are zero, and a normal may follow them."""
    widths, values = np.array(card.widths(), dtype=np.int64), card.numbers()
    firsts = offsets_of(widths)[:-1]
    table = np.zeros((len(widths), 7))
    table[np.arange(7) < widths[:, None]] = values[ranges(firsts, np.minimum(widths, 7))]
    has_commas = (widths > 4) & are_whole(table).all(axis=1) & ((widths < 7) | (np.abs(table[:, 4:]) > 1).any(axis=1))
    for k in np.flatnonzero(has_commas | (widths > 7))[:1]:
        raise card.error("a node has a number and up to three coordinates, with decimal points.", firsts[k])
    return integers(table[:, 0], "node numbers"), table[:, 1:4]


def _moved(points: Array, instance: Card) -> Array:
    """Its data are a translation, and then two points of an axis and the degrees of a turn about it."""
    fault = "expected a translation, and perhaps an axis and an angle. Correct them."
    numbers = np.zeros(10)
    given, widths = instance.numbers(), instance.widths()
    if len(given) == 10 or len(given) <= 3:
        numbers[: len(given)] = given
    elif widths in ([1, 7], [2, 7]):
        numbers[: widths[0]] = given[: widths[0]]
        numbers[3:] = given[widths[0] :]
    else:
        raise instance.error(fault)
    shift, start, stop, (degrees,) = np.split(numbers, [3, 6, 9])
    if not degrees:
        return points + shift
    if np.array_equal(start, stop):
        raise instance.error(fault)
    axis = (stop - start) / np.linalg.norm(stop - start)
    across = np.cross(axis, points + shift - start)
    angle = np.radians(degrees)
    return points + shift + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)


def _ends(points: Array, lines: Array) -> Array:
    """Abaqus lists the middle of a line second, and some other programs last. The ends are farthest apart."""
    pairs = np.stack([lines, np.roll(lines, 1, axis=1)], axis=2)
    return pairs[np.arange(len(lines)), np.linalg.norm(np.diff(points[pairs], axis=2), axis=(2, 3)).argmax(axis=1)]


class Model:
    def __init__(self, scopes: Scopes, cards: list[tuple[int, Card]], instances: dict[int, Card]) -> None:
        """Each card comes with its scope. `instances` are the cards that place those."""
        self.scopes, self.cards = scopes, cards
        self.warnings: dict[str, None] = {}
        self.repairs: dict[str, None] = {}
        for _, card in cards:
            is_generating = card.keyword in _GENERATING and (card.keyword != "system" or card.rows())
            if is_generating or (card.keyword == "node" and card.options.get("system", "R").upper() != "R"):
                raise card.error("nodes or elements are generated or moved here. Export a file that lists them all.")
            if card.keyword in _CONSTRAINTS:
                self.warnings[not_periodic("constraints (*Equation, *MPC and their like)")] = None
        self._take_nodes(instances)
        self._take_elements()
        for scope, card in self._cards("elset"):
            self._take_set(card, scope, self.element_sets)
        for scope, card in self._cards("nset"):
            self._take_set(card, scope, self.node_sets)

    def _cards(self, *keywords: str) -> Iterator[tuple[int, Card]]:
        return ((scope, card) for scope, card in self.cards if card.keyword in keywords)

    def _take_nodes(self, instances: dict[int, Card]) -> None:
        cards = list(self._cards("node"))
        keys, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
        for scope, card in cards:
            numbers, places = _nodes(card)
            keys.append(scope * SPAN + numbers)
            points.append(_moved(places, instances[scope]) if scope in instances else places)
        labels, self.points = np.concatenate(keys), np.concatenate(points)
        if not len(labels):
            raise InputError("It has no *Node. Give the file that holds the mesh.")
        self.node_sets = NumberedSets(self.scopes, labels)
        is_elsewhere = (self.points != self.points[self.node_sets.places(labels)]).any(axis=1)
        for key in labels[is_elsewhere & np.isfinite(self.points).all(axis=1)][:1]:
            raise InputError(f"Two nodes in different places have the number {key % SPAN}. Renumber them.")
        for (scope, card), own in zip(cards, keys[1:], strict=True):
            if "nset" in card.options:
                self.node_sets.add(scope, card.option("nset"), self.node_sets.places(own))

    def _block(self, card: Card, scope: int) -> _Block | None:
        name = card.option("type").upper()
        found = element_type(name)
        if found is None:
            if not WITHOUT_EXTENT.match(name):
                raise card.error(f"the element type {name} is not supported. Mesh with continuum elements.")
            return None
        if "AX" in name:
            self.warnings[AXISYMMETRIC] = None
        kind, size = found
        numbers, width = card.numbers("i8"), size + 1
        widths = np.array(card.widths(), dtype=np.int64)
        if len(widths) and widths.min() == widths.max() > width:
            # CalculiX ignores the rest of a line, so that the type of a quadratic mesh can be changed to a linear one.
            self.repairs[f"took the first {size} nodes of each {name}, whose lines list more"] = None
            return _Block(card, scope, kind, scope * SPAN + numbers.reshape(len(widths), -1)[:, :width])
        ends = np.cumsum(widths)
        for k in np.flatnonzero(~np.isin(np.arange(width, len(numbers) + width, width), ends))[:1]:
            raise card.error(f"an element of type {name} has a number and {size} nodes. Correct it.", k * width)
        return _Block(card, scope, kind, scope * SPAN + numbers.reshape(-1, width))

    def _take_elements(self) -> None:
        listed = [(scope, card, self._block(card, scope)) for scope, card in self._cards("element")]
        blocks = [block for *_, block in listed if block and len(block.rows)]
        if not blocks:
            raise InputError("It has no *Element with an area or a volume. Give the file that holds the mesh.")
        keys = np.concatenate([block.rows[:, 0] for block in blocks])
        self.element_sets = NumberedSets(self.scopes, keys)
        for key in keys[self.element_sets.places(keys) != np.arange(len(keys))][:1]:
            raise InputError(f"Two elements have the number {key % SPAN}. Renumber them.")
        for scope, card, block in listed:
            if "elset" in card.options:
                members = self.element_sets.places(block.rows[:, 0] if block else keys[:0])
                self.element_sets.add(scope, card.option("elset"), members)
        self.tables = [(block.kind, self.node_sets.places(block.rows[:, 1:])) for block in blocks]
        for block, (_, table) in zip(blocks, self.tables, strict=True):
            for k in np.flatnonzero((table < 0).any(axis=1))[:1]:
                fault = "this element uses a node that is out of range: no *Node has it."
                raise block.card.error(fault, k * block.rows.shape[1])
        sizes = [len(block.rows) for block in blocks]
        self.types = np.repeat([block.kind for block in blocks], sizes)
        self.is_shell = np.repeat([bool(SHELL.match(block.card.option("type").upper())) for block in blocks], sizes)
        counts = np.repeat([table.shape[1] for _, table in self.tables], sizes)
        self.element_nodes = Ragged(counts, np.concatenate([table.ravel() for _, table in self.tables]))

    def _take_set(self, card: Card, scope: int, known: NumberedSets) -> None:
        source = self.scopes.named(card, scope)
        if "generate" in card.options:
            members = known.generated(card, source)
        elif card.keyword == "nset" and "elset" in card.options:
            members = self.element_nodes[self.element_sets.named(card, source, card.options["elset"])].values
        else:
            members = known.listed(card, source, (word for row in card.rows() for word in row))
        known.add(scope, card.option(card.keyword), members, "internal" in card.options)

    def _materials(self) -> Sets:
        materials = Sets(self.scopes)
        for scope, card in self.cards:
            if card.keyword.endswith("section") and card.options.keys() >= {"elset", "material"}:
                members = self.element_sets.named(card, scope, card.option("elset"))
                materials.add(ASSEMBLY, card.option("material"), members)
        return materials

    def _surfaces(self, faces: "_Faces") -> Sets:
        """Of rows of the faces. One that lists nodes becomes a node set."""
        surfaces = Sets(self.scopes)
        for scope, card in self._cards("surface"):
            name, kind = card.option("name"), card.options.get("type", "element").lower()
            if kind not in ("element", "node") or card.options.keys() & {"combine", "crop"}:
                self.warnings[lost_tags(f"the analytical or combined surface '{name}'")] = None
            elif kind == "node":
                self.node_sets.add(scope, name, self.node_sets.listed(card, scope, (row[0] for row in card.rows())))
            else:
                by_side = defaultdict(list)
                for word, side, *_ in (row + [""] for row in card.rows()):
                    by_side[side.upper()].append(word)
                for side, words in by_side.items():
                    surfaces.add(scope, name, faces.rows(card, self.element_sets.listed(card, scope, words), side))
        return surfaces

    def _add_ties(self, raw: RawMesh, faces: "_Faces", surfaces: Sets) -> None:
        def faces_of(scope: int, name: str) -> Ragged:
            rows, nodes = surfaces.find(scope, name), self.node_sets.find(scope, name)
            if rows is None:
                rows = faces.outer[:0] if nodes is None else faces.outer[sets.within(faces.all[faces.outer], nodes)]
            return faces.all[rows]

        for scope, card in self._cards("tie", "contactpair"):
            if card.options.keys() & _PERIODIC_TIES:
                self.warnings[not_periodic("cyclic *Tie")] = None
            elif card.keyword == "tie" or "tied" in card.options:
                stated = card.options.get("position tolerance") or card.options.get("positiontolerance")
                for secondary, main, *_ in (row + [""] for row in card.rows()):
                    name = card.options.get("name") or secondary
                    tolerance = abs(parse_number(stated.encode())) if stated else None
                    add_tie(raw, name, faces_of(scope, secondary), faces_of(scope, main), tolerance)

    def mesh(self) -> RawMesh:
        blocks = [(kind, _ends(self.points, t) if kind == elements.CURVED_LINE else t) for kind, t in self.tables]
        groups = self.element_sets.tags()
        taken = {tag.label.lower() for tag in groups}
        groups += [tag for tag in self._materials().tags() if tag.label.lower() not in taken]
        raw = elements.from_blocks(self.points, blocks, tags=groups)
        if not len(raw.vertices):
            raise InputError("It has no *Element with an area or a volume. Mesh with continuum elements.")
        check_corners(self.points, self.element_nodes.values, self.element_nodes.offsets, "Element")
        faces = _Faces(raw, self.types, self.is_shell)
        surfaces = self._surfaces(faces)
        # Sets of three kinds make boundaries, and the assembly's name hides an instance's of any kind.
        taken = surfaces.of_assembly() | self.node_sets.of_assembly()
        hidden = taken - self.element_sets.of_assembly()
        if any(tag.label.lower() in hidden for tag in raw.boundaries):
            raw.boundaries = elements.from_blocks(self.points, blocks, tags=self.element_sets.tags(taken)).boundaries
        sets.add_side_sets(raw, surfaces.tags(taken), faces.all)
        sets.add_node_sets(raw, self.node_sets.tags(taken))
        self._add_ties(raw, faces, surfaces)
        mixed = self.element_sets.mixed(taken) | self.node_sets.mixed(taken) | surfaces.mixed(taken)
        raw.caveats += [Caveat("on", name, message) for name, message in mixed.items()]
        raw.caveats += [Caveat("regions", name, message) for name, message in self.element_sets.mixed().items()]
        raw.warnings += self.warnings
        raw.repairs += self.repairs
        return raw


class _Faces:
    """All the faces that a surface can name: the sides of the cells, and then the elements that are faces."""

    def __init__(self, raw: RawMesh, types: Array, is_shell: Array) -> None:
        self.all = sets.all_faces(raw)
        self.outer = sets.open_sides(raw)
        self._offsets, self._types, self._is_shell = raw.offsets, types, is_shell
        lower = raw.dimension - elements.dimensions_of(types)
        self._cell = np.where(lower == 0, np.cumsum(lower == 0) - 1, -1)
        self._face = np.where(lower == 1, raw.offsets[-1] + np.cumsum(lower == 1) - 1, -1)

    def rows(self, card: Card, members: Array, side: str) -> Array:
        """Of one side of some elements. Without a side, a cell gives all its outer ones."""
        is_numbered = side[:1] in ("S", "E") and side[1:].isdecimal() and 0 < int(side[1:10]) < 10
        if side and side not in _OWN_FACES and not is_numbered:
            raise card.error(f"the surface {card.option('name')} names the side {side[:30]!r}. Give one of S1 to S6.")
        number = np.full(len(members), int(side[1:]) if is_numbered else 0)
        if side.startswith("S"):
            # CalculiX counts a shell's two faces before its edges, which Abaqus calls E1 to E4. A line has only faces.
            number[self._is_shell[members]] -= 2
            number[self._types[members] == elements.CURVED_LINE] = 0
        own = self._face[members[number <= 0]]
        cells = self._cell[members]
        kept = (cells >= 0) & ((number > 0) | (side == ""))
        starts, counts = self._offsets[cells[kept]], np.diff(self._offsets)[cells[kept]]
        if (number[kept] > counts).any():
            raise card.error(f"the surface {card.option('name')} names the side {side}, which its element lacks.")
        if side:
            sides = starts + (number[kept] - 1 - bases_first(self._types[members[kept]])) % counts
        else:
            sides = np.intersect1d(ranges(starts, counts), self.outer)
        return np.append(sides, own[own >= 0])
