"""What a mesh was made from, so that a resumed run need not make it again to know that it is the same."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

_MAIN = ""  # stands for the file that the case names, which may have been renamed


def _digest(path: Path) -> str | None:
    try:
        with open(path, "rb") as stream:
            digest = hashlib.sha256()
            while block := stream.read(2**20):
                digest.update(block)
    except OSError:
        return None
    return digest.hexdigest()


def digests_of(main: Path, others: Iterable[Path]) -> dict[str, str | None]:
    """Of a mesh file, and of those that were read with it by their paths from its folder."""
    names = {os.path.relpath(path, main.parent): path for path in others if path != main}
    return {name: _digest(path) for name, path in {_MAIN: main, **names}.items()}


def are_unchanged(main: Path, digests: Mapping[str, str | None]) -> bool:
    """A file that is gone counts as unchanged."""
    found = ((_digest(main if name == _MAIN else main.parent / name), then) for name, then in digests.items())
    return all(now in (None, then) for now, then in found)
