"""Nastran's bulk data, in small, large and free fields. Property numbers are the regions and boundaries.

Every element card is read, refused or counted in a note.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import AXISYMMETRIC, not_periodic
from lymph_mpi.mesh.formats.parsing.scanner import plain_text
from lymph_mpi.mesh.limits import Includes
from lymph_mpi.mesh.raw import RawMesh, numbered_tags
from lymph_mpi.mesh.sets import look_up

# VTK's type and the fields of the corners, counted from the element's number -> the cards
_SHAPES = {
    (elements.LINE, (2, 3)): "CBAR CBEAM CBEAM3 CBEND CROD CTUBE",
    (elements.TRIANGLE, (2, 3, 4)): "CTRIA3 CTRIAR CTRIA6 CPLSTN3 CPLSTN6 CPLSTS3 CPLSTS6 CTRAX3 CTRAX6 CTRIAX",
    (elements.TRIANGLE, (2, 4, 6)): "CTRIAX6",
    (elements.QUAD, (2, 3, 4, 5)): (
        "CQUAD CQUAD4 CQUADR CQUAD8 CQUAD9 CSHEAR CPLSTN4 CPLSTN8 CPLSTS4 CPLSTS8 CQUADX CQUADX4 CQUADX8"
    ),
    (volumes.TETRAHEDRON, (2, 3, 4, 5)): "CTETRA",
    (volumes.PYRAMID, (2, 3, 4, 5, 6)): "CPYRAM CPYRA",
    (volumes.WEDGE, (2, 3, 4, 5, 6, 7)): "CPENTA",
    (volumes.HEXAHEDRON, (2, 3, 4, 5, 6, 7, 8, 9)): "CHEXA CHEXA1 CHEXA2",
}
_ELEMENTS = {name: shape for shape, names in _SHAPES.items() for name in names.split()}
# These may list the middles of their edges after the corners. Others have angles and thicknesses there.
_WITH_MIDDLES = re.compile(r"C(TETRA|PYRAM?|PENTA|HEXA|QUADX?|TRIAX|\w+[689])")
_AXISYMMETRIC = re.compile(r"CTRAX|CTRIAX|CQUADX")
_WITHOUT_EXTENT = re.compile(
    r"C(ELAS\d|DAMP\d\w?|MASS\d|ONM\d|ONROD|BUSH\w*|GAP\w?|VISC|WELD|FAST|SEAM|HBDY\w?|AABSF|BEAR)|PLOTEL"
)
_UNREADABLE = re.compile(
    r"C(CONEAX|FLUID\d|GEN|HACAB|HACBR|IF(HEX|PENT|QUAD|QDX)|IHEX\d|RAC[23]D|AXIF\d|SLOT\d|TRAPAX|TRAPRG|TRIARG|TRIAAX"
    r"|QUAD[12]|TRIA[12]|QDMEM\d?|TRMEM|WEDGE|(HEX|PEN)CZ)"
)
# The other cards that start with C, as elements do
_NO_ELEMENTS = re.compile(r"C(ORD\w+|AERO\d|ONVM?|LOAD|REEP|SET1?|SUP\w+|SSCHD|BARAO|Y\w+|MFREE|AMPBLL|OUPLE|END)")
_CONSTRAINTS = re.compile(r"MPC|RBE[123]|RBAR1?|RROD|RSPLINE|RSSCON|RTRPLT1?")
_ARRAY = "nastran:ref"
_SPAN = 2**36
_SUPERELEMENT = re.compile(r"\s*BEGIN(?:\s+BULK)?\s+SUPER?[\s=]*(\d{1,8})")
_GLUE = ("BGSET", "BGADD")
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")
_INCLUDE = re.compile(r"(?im)^[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|\"([^\"]*)\"|([^\n$]*))[^\n]*")
_BEGIN_BULK = re.compile(r"(?im)^[ \t]*BEGIN[ \t]+(?:BULK\b|SUPE)")  # superelements may come first


@dataclass
class _Card:
    name: str
    fields: list[str]
    file: str  # for messages
    line: int
    part: int  # its superelement, or 0

    def error(self, message: str) -> InputError:
        return InputError(f"Line {self.line}{self.file}: {message}")

    def text(self, field: int) -> str:
        return self.fields[field].strip() if field < len(self.fields) else ""

    def integer(self, field: int, default: int | None = None) -> int:
        text = self.text(field)
        if not text and default is not None:
            return default
        if not text.removeprefix("+").isdecimal() or len(text) > 18:
            found = f"has {text[:30]!r}" if text else "is blank"
            raise self.error(f"field {field + 2} of this {self.name} {found}, and needs a whole number. Correct it.")
        return int(text)

    def node(self, field: int) -> int:
        """A key for the node with this number. Each superelement numbers its own."""
        return self.part * _SPAN + min(self.integer(field), _SPAN - 1)

    def real(self, field: int) -> float:
        """An exponent may have the letter D, or none."""
        found = _REAL.fullmatch(self.text(field).replace(" ", "") or "0")
        if found is None:
            raise self.error(f"{self.text(field)[:30]!r} is not a number. Correct it, and check the columns.")
        return float(f"{found[1]}e{found[2] or found[3] or 0}")


def _lines(text: str, path: Path, top: Path, includes: Includes, start: int = 0) -> Iterator[tuple[str, int, str]]:
    """The file, the number and the text of each line from `start` on, with included files written out."""
    file = "" if path == top else f" of {path.name}"
    number = 1 + text.count("\n", 0, start)
    for found in [*_INCLUDE.finditer(text, start), None]:
        lines = text[start : found.start() if found else None].split("\n")
        yield from ((file, k, line) for k, line in enumerate(lines, number))
        if found:
            number += text.count("\n", start, found.end())
            start = found.end()
            name = re.sub(r"\s*\n\s*", "", found[1] or found[2] or found[3] or "").strip().replace("\\", "/")
            with includes.entering(top.parent / name, path.parent / name) as (other, data):
                yield from _lines(plain_text(data).decode(), other, top, includes)


def _split(line: str) -> tuple[str, list[str], str]:
    """A line's first field, its data, and the label that a continuation may repeat."""
    if "," not in line[:80] or ("," not in line[:10] and len(line.partition(",")[0].split()) > 1):
        line = line.expandtabs(8)
        width = 16 if "*" in line[:8] else 8
        return line[:8].strip(), [line[k : k + width] for k in range(8, 72, width)], line[72:80].strip()
    head, *fields = (field.strip() for field in line.split(","))
    count = 4 if "*" in head else 8
    if len(fields) == count + 1 and not (fields[-1].isdecimal() or "." in fields[-1]):
        return head, fields[:-1], fields[-1]
    if fields[-1].startswith(("+", "*")) and not _REAL.fullmatch(fields[-1]):
        return head, fields[:-1], fields[-1]
    return head, fields + [""] * (-len(fields) % count), ""


def _cards(data: bytes, path: Path) -> list[_Card]:
    text = plain_text(data).decode()
    # What precedes the bulk data may include files that only the solver's installation has.
    bulk = _BEGIN_BULK.search(text)
    cards: list[_Card] = []
    waiting: dict[str, _Card] = {}  # by label: a labelled continuation may stand anywhere after its card
    current = None
    is_in_bulk = False
    part = 0
    for file, number, line in _lines(text, path, path, Includes(path, len(data)), bulk.start() if bulk else 0):
        line = line.partition("$")[0].rstrip().upper()
        if not line or line.startswith(("#", "//")):
            continue
        if line.lstrip().startswith("ENDDATA"):
            return cards
        if line.lstrip().startswith("BEGIN"):
            superelement = _SUPERELEMENT.match(line)
            part = int(superelement[1]) if superelement else 0
            if not superelement and re.search(r"(SUPE|MODULE|AFPM|AUXMODEL|FLXBDY)(?!\s*=\s*0$)", line):
                raise InputError(f"Line {number}{file}: a module or a second model starts here. Export one flat model.")
            cards = cards if is_in_bulk else []
            is_in_bulk = True
            continue
        head, fields, label = _split(line)
        if head and head[0] not in "+*":
            current = _Card(head.rstrip("* "), fields, file, number, part)
            cards.append(current)
        elif current := waiting.pop(head[1:], current):
            current.fields += fields
        if label[1:] and current:
            waiting[label[1:]] = current
    raise InputError("It has no ENDDATA, so it may be cut off. Copy it again, or add that line.")


def _refuse_what_is_not_listed(cards: list[_Card]) -> None:
    repeated = ""
    for card in cards:
        is_copy = card.name.startswith("=")
        repeated = repeated if is_copy else card.name
        if repeated == "GRID" or repeated in _ELEMENTS:
            if is_copy or any("=" in field or "*" in field for field in card.fields):
                raise card.error(f"a {repeated} is replicated with = or *. Export a file that lists every card.")
        elif card.name in ("SELOC", "SEMPLN") or (card.name == "SEBULK" and card.text(1) not in ("", "PRIMARY")):
            raise card.error(f"this {card.name} moves or copies a superelement. Export one flat model.")
        elif _UNREADABLE.fullmatch(card.name):
            count = sum(other.name == card.name for other in cards)
            raise card.error(f"the element {card.name} is not supported, and there are {count}. Mesh without them.")


def _unread(cards: list[_Card], raw: RawMesh) -> None:
    """Say what has no part in the mesh."""
    counts = Counter(card.name for card in cards)

    def listed(names: list[str]) -> str:
        return ", ".join(f"{counts[name]} {name}" for name in names)

    left_out = [name for name in counts if _WITHOUT_EXTENT.fullmatch(name)]
    if raw.loops is not None:
        left_out += [name for name in counts if name in _ELEMENTS and _ELEMENTS[name][0] == elements.LINE]
    if left_out:
        raw.repairs.append(f"left out the elements that are no cells ({listed(left_out)})")
    unknown = [name for name in counts if re.fullmatch(r"C\w+", name) and name not in (*_ELEMENTS, *left_out)]
    if unknown := [name for name in unknown if not _NO_ELEMENTS.fullmatch(name)]:
        raw.warnings.append(
            f"The mesh file has cards that are not known and may be elements ({listed(unknown)}). They make no cells. "
            "If they should, export them as CTRIA3, CQUAD4, CTETRA, CPYRAM, CPENTA or CHEXA."
        )
    if any(map(_CONSTRAINTS.fullmatch, counts)):
        raw.warnings.append(not_periodic("MPC or RBE cards"))
    if any(name in counts for name in _GLUE):
        raw.warnings.append(
            "The mesh file glues surfaces with BGSET, which is not read: only faces that touch are joined. "
            "Close any gap between them."
        )
    if any(map(_AXISYMMETRIC.match, counts)):
        raw.warnings.append(AXISYMMETRIC)


def read(data: bytes, path: Path) -> RawMesh:
    cards = _cards(data, path)
    _refuse_what_is_not_listed(cards)
    grids = [card for card in cards if card.name == "GRID"]
    listed = [card for card in cards if card.name in _ELEMENTS]
    if not grids or all(_ELEMENTS[card.name][0] == elements.LINE for card in listed):
        raise InputError("It has no GRID, or no shell, plane or solid elements. Give the file that holds the mesh.")
    labels = np.array([card.node(0) for card in grids])
    points = np.array([[card.real(field) for field in (2, 3, 4)] for card in grids])
    for k in np.flatnonzero((points != points[look_up(labels, labels)]).any(axis=1))[:1]:
        raise grids[k].error(f"two nodes in different places have the number {labels[k] % _SPAN}. Renumber them.")

    shapes = [_ELEMENTS[card.name] for card in listed]
    types = np.array([kind for kind, _ in shapes])
    counts = np.array([len(corners) for _, corners in shapes])
    wanted = np.array([card.node(k) for card, (_, corners) in zip(listed, shapes, strict=True) for k in corners])
    nodes = look_up(labels, wanted)
    for k in np.flatnonzero(nodes < 0)[:1]:
        card = listed[np.searchsorted(np.cumsum(counts), k, "right")]
        raise card.error(f"this {card.name} uses node {wanted[k] % _SPAN}, out of range: no GRID has it. Add it.")
    default = next((card.integer(1, 0) for card in cards if card.name == "GRDSET"), 0)
    for k in np.unique(nodes):
        if system := grids[k].integer(1, default):
            through = "" if grids[k].text(1) else ", which GRDSET gives it"
            raise grids[k].error(f"the node is in the coordinate system {system}{through}. Export global coordinates.")

    properties = np.array([card.integer(1, 0) for card in listed])
    if properties.any():
        raw = elements.from_elements(points, types, counts, nodes, {_ARRAY: properties}, numbered_tags(properties))
        raw.region_array = _ARRAY
    else:
        raw = elements.from_elements(points, types, counts, nodes)
    is_cell = elements.dimensions_of(types) == raw.dimension
    curved = [k for k in np.flatnonzero(is_cell) if _WITH_MIDDLES.fullmatch(listed[k].name)]
    curved = [k for k in curved if listed[k].text(2 + counts[k]).isdecimal()]
    raw.note("kept only the corners of", len(curved), "higher-order cell")
    _unread(cards, raw)
    return raw
