"""Read a flat file, or an assembly in which each instance is a moved copy of a part."""

from pathlib import Path

from lymph_mpi.mesh.formats.abaqus.cards import Card, cards_of
from lymph_mpi.mesh.formats.abaqus.model import Model
from lymph_mpi.mesh.formats.abaqus.names import ASSEMBLY, Scopes
from lymph_mpi.mesh.limits import require_room
from lymph_mpi.mesh.raw import RawMesh


def read(data: bytes, path: Path) -> RawMesh:
    cards = cards_of(data, path)
    has_instances = any(card.keyword == "instance" for card in cards)
    scopes = Scopes()
    if not has_instances and sum(card.keyword == "part" for card in cards) == 1:
        # As in CalculiX, which skips these two keywords, the part's names then hold everywhere.
        cards = [card for card in cards if card.keyword not in ("part", "endpart")]
    parts: dict[str, list[Card]] = {}
    runs: list[tuple[int, list[Card]]] = []  # cards with their scope, in the order of the file
    instances: dict[int, Card] = {}
    opened: Card | None = None
    inside: list[Card] = []
    for card in cards:
        if opened is None and card.keyword in ("part", "instance"):
            opened = card
            inside = []
        elif opened is None:
            runs.append((ASSEMBLY, [card]))
        elif card.keyword != f"end{opened.keyword}":
            inside.append(card)
        elif opened.keyword == "part":
            name = opened.option("name")
            parts[name.lower()] = inside
            if not has_instances:
                runs.append((scopes.add(name, name), inside))
            opened = None
        else:
            part = opened.option("part")
            if part.lower() not in parts:
                raise opened.error(f"there is no part {part!r}. Correct the name.")
            scope = scopes.add(opened.option("name"), part)
            runs += [(scope, parts[part.lower()]), (scope, inside)]
            instances[scope] = opened
            opened = None
    if opened:
        raise opened.error(f"this *{opened.keyword} has no end. The file may be cut off: copy it again.")
    # Many instances of one part make a large mesh of a small file.
    sizes = {name: sum(card.least_elements() for card in own) for name, own in parts.items()}
    count = sum(sizes[part] for part in scopes.parts[1:])
    require_room(count, 3 * count, 2)
    return Model(scopes, [(scope, card) for scope, own in runs for card in own], instances).mesh()
