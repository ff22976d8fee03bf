"""Sets and surfaces by name. A name is local to its instance, or to the assembly, and ignores case."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.formats.abaqus.cards import Card
from lymph_mpi.mesh.raw import Tag

# Each instance numbers its nodes and elements anew. A key is such a number plus the instance's multiple of this.
SPAN = 2**40
ASSEMBLY = 0  # the scope of the assembly, or of a file without parts. Instances count from 1


class Scopes:
    def __init__(self) -> None:
        self.names = [""]
        self.parts = [""]  # of which each instance is a copy
        self._by_name: dict[str, int] = {}

    def add(self, name: str, part: str) -> int:
        self._by_name[name.lower()] = len(self.names)
        self.names.append(name)
        self.parts.append(part.lower())
        return len(self.names) - 1

    def named(self, card: Card, scope: int) -> int:
        """The one that a card's 'instance=' names, or else its own. A flattened model may keep that option."""
        name = card.options.get("instance", "")
        if name and self._by_name and name.lower() not in self._by_name:
            raise card.error(f"there is no instance {name[:80]!r}. Correct the name.")
        return self._by_name.get(name.lower(), scope)

    def readings(self, scope: int, word: str) -> Iterable[tuple[int, str]]:
        """The word in its own scope, and then as INSTANCE.NAME or ASSEMBLY.INSTANCE.NAME."""
        yield scope, word.lower()
        parts = word.lower().split(".")
        if not self._by_name and len(parts) > 1:  # a flattened model
            yield scope, parts[-1]
        for start in (0, 1):
            for dot in range(start + 1, min(len(parts), 6)):
                if (instance := ".".join(parts[start:dot])) in self._by_name:
                    yield self._by_name[instance], ".".join(parts[dot:])


class Sets:
    """The sets of one kind. Their members are ascending places in a list: of the nodes, the elements or the faces."""

    def __init__(self, scopes: Scopes) -> None:
        self._scopes = scopes
        self._members: dict[tuple[int, str], Array] = {}
        self._shown: dict[str, str] = {}

    def add(self, scope: int, name: str, members: Array, internal: bool = False) -> None:
        """A set that exists grows."""
        key = (scope, name.lower())
        self._members[key] = np.union1d(self._members.get(key, members[:0]), members)
        if not internal and not name.startswith("_"):
            self._shown.setdefault(name.lower(), name)

    def find(self, scope: int, word: str) -> Array | None:
        return next((self._members[key] for key in self._scopes.readings(scope, word) if key in self._members), None)

    def of_assembly(self) -> set[str]:
        return {name for scope, name in self._members if scope == ASSEMBLY}

    def tags(self, taken: Collection[str] = ()) -> list[Tag]:
        """A bare name means the assembly's set. If the assembly has not `taken` it, it means those of all instances.

        Where it does not tell an instance's set from the others, INSTANCE.NAME does.
        """
        taken = {*taken, *self.of_assembly()}
        tags = []
        for name, scopes in self._owners().items():
            shown = self._shown[name]
            meant = [scope for scope in scopes if scope == ASSEMBLY or name not in taken]
            if meant:
                tags.append(Tag(None, shown, np.concatenate([self._members[scope, name] for scope in meant])))
            if len(scopes) > 1 or not meant:
                for scope in filter(None, scopes):
                    tags.append(Tag(None, f"{self._scopes.names[scope]}.{shown}", self._members[scope, name]))
        return tags

    def mixed(self, taken: Collection[str] = ()) -> dict[str, str]:
        """A warning for each bare name that covers sets of different parts, which may have nothing in common."""
        found = {}
        for name, scopes in self._owners().items():
            if name not in taken and ASSEMBLY not in scopes and len({self._scopes.parts[s] for s in scopes}) > 1:
                shown = self._shown[name]
                choices = ", ".join(f"'{self._scopes.names[scope]}.{shown}'" for scope in scopes[:5])
                found[shown] = (
                    f"Several parts of the mesh file have a set '{shown}', and the name covers them all. "
                    f"List those that are meant: {choices}{' and so on' * (len(scopes) > 5)}."
                )
        return found

    def _owners(self) -> dict[str, list[int]]:
        owners = defaultdict(list)
        for scope, name in self._members:
            owners[name].append(scope)
        return {name: sorted(owners[name]) for name in self._shown}


class NumberedSets(Sets):
    """Of nodes or elements, which a file may also name by their numbers. It may list numbers that are not in use."""

    def __init__(self, scopes: Scopes, keys: Array) -> None:
        super().__init__(scopes)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def places(self, keys: Array) -> Array:
        """-1 for a key that is not in use."""
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, self._order[found], -1)

    def named(self, card: Card, scope: int, name: str) -> Array:
        members = self.find(scope, name)
        if members is None:
            raise card.error(f"this *{card.keyword} names {name[:80]!r}, and no set has that name. Correct it.")
        return members

    def listed(self, card: Card, scope: int, words: Iterable[str]) -> Array:
        """Each word is a number or the name of a set, perhaps after the name of an instance."""
        chosen = np.zeros(len(self._keys), dtype=bool)
        keys = []
        for word in dict.fromkeys(words):
            if word.isdecimal():
                keys.append(scope * SPAN + min(int(word[:30]), SPAN - 1))
            elif numbers := [(s, text) for s, text in self._scopes.readings(scope, word) if text.isdecimal()]:
                keys.append(numbers[0][0] * SPAN + min(int(numbers[0][1][:30]), SPAN - 1))
            else:
                chosen[self.named(card, scope, word)] = True
        places = self.places(np.array(keys, dtype=np.int64))
        chosen[places[places >= 0]] = True
        return np.flatnonzero(chosen)

    def generated(self, card: Card, scope: int) -> Array:
        """Each line is a range. Only the numbers in use are tried, so its width costs nothing."""
        chosen = np.zeros(len(self._keys), dtype=bool)
        for row in card.rows():
            if len(row) < 2 or not all(word.isdecimal() for word in row) or not int([*row, "1"][2][:30]):
                raise card.error("'generate' takes a first number, a last number and a step. Correct them.")
            first, last, step = (min(int(word[:30]), SPAN - 1) for word in [*row, "1"][:3])
            start, stop = np.searchsorted(self._keys, [scope * SPAN + first, scope * SPAN + last + 1])
            chosen[self._order[start:stop]] |= (self._keys[start:stop] - scope * SPAN - first) % step == 0
        return np.flatnonzero(chosen)
