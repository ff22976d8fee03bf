"""The links within XDMF: xi:include and the attribute Reference, both of which point with XPath."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import xml_file
from lymph_mpi.mesh.limits import DEEPEST_INCLUDE, MOST_INCLUDES, Includes

_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")
_FOLDER = "{lymph_mpi}folder"  # an attribute of each <DataItem>: where its file is looked for


def folder_of(item: Element) -> Path:
    return Path(item.attrib[_FOLDER])


def _filtered(found: list[Element], test: str) -> list[Element]:
    if test.isdecimal():
        return found[int(test) - 1 : int(test)]
    if test == "last()":
        return found[-1:]
    if attribute := re.fullmatch(r"""@(\w+)\s*=\s*["']([^"']*)["']""", test):
        return [element for element in found if element.get(attribute[1]) == attribute[2]]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", test):
        return [element for element in found if element.tag in re.findall(r"self::(\w+)", test)]
    raise InputError(f"A link has the test [{test[:60]}], which is not supported. Write its target out in its place.")


def _targets(root: Element, pointer: str) -> list[Element]:
    """Of an absolute XPath, or of a pointer such as xpointer(PATH) or element(/1/2)."""
    path = pointer.strip()
    if path.startswith("element("):
        path = re.sub(r"/(\d+)", r"/*[\1]", path.removeprefix("element(").removesuffix(")"))
    elif path.startswith("xpointer("):
        path = path.removeprefix("xpointer(").removesuffix(")").strip()
    document = Element("")
    document.append(root)
    found = [document] if path and not _STEP.sub("", path) else []
    for slashes, tag, tests in _STEP.findall(path):
        parents = found if slashes == "/" else dict.fromkeys(below for one in found for below in one.iter())
        found = []
        for parent in parents:
            children = [child for child in parent if tag in ("*", child.tag)]
            for test in re.findall(r"\[([^\]]*)\]", tests):
                children = _filtered(children, test.strip())
            found += children
    if not found:
        raise InputError(f"The link to {pointer.strip()[:100]!r} leads nowhere. Write its target out in its place.")
    return found


class _Links:
    def __init__(self, path: Path, size: int) -> None:
        self._includes = Includes(path, size)
        self._elements_left = size + MOST_INCLUDES  # an element takes several bytes, unless links repeat it

    def resolved(self, element: Element, root: Element, path: Path, depth: int = 0) -> list[Element]:
        """What stands for an element of the document `root`. A <DataItem> stays the same object wherever it is used."""
        self._elements_left -= 1
        if depth > DEEPEST_INCLUDE or self._elements_left < 0:
            raise InputError("Its links go round in a circle, or repeat too much. Write their targets out instead.")
        pointer = element.get("Reference")
        if element.tag.endswith("}include"):
            pointer = element.get("xpointer")
            if name := element.get("href"):
                with self._includes.entering(path.parent / name) as (other, data):
                    root = xml_file.parse(data)
                    return self._all(_targets(root, pointer) if pointer else [root], root, other, depth)
            return self._all(_targets(root, pointer or ""), root, path, depth)
        if pointer:
            targets = _targets(root, element.text or "" if pointer.upper() == "XML" else pointer)
            return self._all(targets[:1], root, path, depth)
        if element.tag == "DataItem":
            element.set(_FOLDER, str(path.parent))
            return [element]
        children = list(element)
        if element.get("CollectionType", "").lower() == "temporal":
            children = [child for child in children if child.tag == "Grid" or child.tag.endswith("}include")][:1]
        copy = Element(element.tag, element.attrib)
        copy.extend(self._all(children, root, path, depth))
        return [copy]

    def _all(self, found: list[Element], root: Element, path: Path, depth: int) -> list[Element]:
        return [own for element in found for own in self.resolved(element, root, path, depth + 1)]


def linked_tree(data: bytes, path: Path) -> Element:
    """The document with its links written out, and with only the first step of each time series."""
    root = xml_file.parse(data)
    return _Links(path, len(data)).resolved(root, root, path)[0]
