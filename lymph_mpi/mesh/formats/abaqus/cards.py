"""The text of an Abaqus input file: keyword lines with their data, included files, and the names of element types."""

import bisect
import re
from dataclasses import dataclass
from pathlib import Path

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, plain_text
from lymph_mpi.mesh.limits import Includes

_KEYWORD = re.compile(rb"^[ \t]*\*(?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*", re.MULTILINE)
_INPUT = re.compile(
    rb'^[ \t]*\*(include|node|element)[ \t]*,.*?\binput[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*).*\n?', re.I | re.M
)
_COMMAS = re.compile(rb"(,[ \t]*,[ \t,]*)([-+.\d]?)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')

_SOLID = r"(?:D?C|DCC|AC|COH|EC|FC?|Q|EMC)3D|SC|CSS"
_SURFACE = r"CP[SE]G?|(?:D?C|DCC|AC|CG|COH|EMC)(?:2D|AX)|CGAX|[MR]3D|SFM3D|D?S|US|STRI|WARP2D"
_SOLIDS = {
    **dict.fromkeys((4, 10), volumes.CURVED_TETRAHEDRON),
    **dict.fromkeys((5, 13), volumes.CURVED_PYRAMID),
    **dict.fromkeys((6, 15), volumes.CURVED_WEDGE),
    **dict.fromkeys((8, 20, 27), volumes.CURVED_HEXAHEDRON),
}
_SURFACES = dict.fromkeys((3, 6), elements.CURVED_TRIANGLE) | dict.fromkeys((4, 8, 9), elements.CURVED_QUAD)
# Springs, masses and their like have no extent, and any number of nodes.
WITHOUT_EXTENT = re.compile(r"SPRING|MASS|ROTARYI|DASHPOT|CONN|HEATCAP|D?GAP|DCOUP|JOINT|D$")
SHELL = re.compile(r"D?S\d|STRI|[MR]3D|SFM3D|US3")


def element_type(name: str) -> tuple[int, int] | None:
    """VTK's type and the number of nodes."""
    name = name.upper().replace("STRI65", "STRI6")
    for family, kinds in ((_SOLID, _SOLIDS), (_SURFACE, _SURFACES)):
        if (found := re.match(rf"(?:{family})(\d+)", name)) and int(found[1]) in kinds:
            return kinds[int(found[1])], int(found[1])
    if found := re.match(r"(?:T[23]D|R2D|RB[23]D|DC1D)([23])|(?:B|PIPE)[23]([123])", name):
        return elements.CURVED_LINE, 3 if found[1] == "3" or found[2] == "2" else 2
    return None


def _with_zeros(commas: re.Match[bytes]) -> bytes:
    """An empty field between two numbers is zero."""
    return b",0" * (commas[1].count(b",") - 1) + b"," + commas[2] if commas[2] else commas[0]


class _Deck(Scanner):
    """The text with its included files written out. The scanner sees blanks in place of the commas."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._pieces: list[bytes] = []
        self._origins: list[tuple[int, str, int]] = []  # of each piece: where it starts, its file, its line there
        self._size = 0
        self._job = path
        self._add(data, path, Includes(path, len(data)))
        self.text = b"".join(self._pieces)
        super().__init__(self.text.replace(b",", b" "))

    def _add(self, data: bytes, path: Path, includes: Includes) -> None:
        text = _COMMAS.sub(_with_zeros, re.sub(rb"(?m)^[ \t]*\*\*.*", b"", plain_text(data))) + b"\n"
        start = 0
        line = 1
        for found in [*_INPUT.finditer(text), None]:
            stop = len(text) if found is None else found.start() if found[1].lower() == b"include" else found.end()
            self._origins.append((self._size, "" if path == self._job else f" of {path.name}", line))
            self._pieces.append(text[start:stop])
            self._size += stop - start
            if found:
                line += text.count(b"\n", start, found.end())
                start = found.end()
                name = found[2].decode().strip().strip('"').replace("\\", "/")
                # Both programs start every path from the job's folder. Other writers start from the including file's.
                with includes.entering(self._job.parent / name, path.parent / name) as (other, contents):
                    self._add(contents, other, includes)

    def error(self, message: str) -> InputError:
        start, name, line = self._origins[bisect.bisect_right(self._origins, self._last, key=lambda o: o[0]) - 1]
        line += self.data.count(b"\n", start, self._last)
        return InputError(f"Line {line}{name}: {message}")


@dataclass(frozen=True)
class Card:
    """A keyword line, and the data up to the next one."""

    keyword: str  # in lower case, without blanks
    options: dict[str, str]
    deck: _Deck
    head: int  # where the keyword is, and where the data start and stop
    start: int
    stop: int

    def error(self, message: str, field: int | None = None) -> InputError:
        """About the keyword line or, of data that are all numbers, about one of them."""
        self.deck.position = self.head if field is None else self.start
        self.deck.numbers(field or 0)
        self.deck.word()
        return self.deck.error(message)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"*{self.keyword} needs '{name}='. Add it.")
        return self.options[name]

    def numbers(self, kind: str = "f8") -> Array:
        self.deck.position = self.start
        return self.deck.numbers(sum(self.widths()), kind)

    def least_elements(self) -> int:
        """How many elements it lists at least. One takes two lines at most."""
        return self.deck.data.count(b"\n", self.start, self.stop) // 2 if self.keyword == "element" else 0

    def widths(self) -> list[int]:
        """How many numbers each line has that is not blank."""
        return [width for line in self.deck.data[self.start : self.stop].split(b"\n") if (width := len(line.split()))]

    def rows(self) -> list[list[str]]:
        lines = self.deck.text[self.start : self.stop].decode().split("\n")
        return [row for line in lines if (row := _fields(line))]


def _fields(line: str) -> list[str]:
    return [field for text in _FIELD.findall(line) if (field := text.replace('"', "").strip())]


def cards_of(data: bytes, path: Path) -> list[Card]:
    deck, cards = _Deck(data, path), []
    found = list(_KEYWORD.finditer(deck.text))
    for line, stop in zip(found, [*(line.start() for line in found[1:]), len(deck.text)], strict=False):
        keyword, *options = _fields(line[0].decode()) or [""]
        pairs = (option.partition("=") for option in options)
        named = {key.strip().lower(): value.strip() for key, _, value in pairs}
        cards.append(Card("".join(keyword[1:].lower().split()), named, deck, line.start(), line.end(), stop))
    return cards
