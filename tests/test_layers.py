"""Each part of the package imports only from the rows above it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lymph_mpi

PACKAGE = Path(lymph_mpi.__file__).parent
ROWS = [
    "errors", "arrays", "text",
    "keys", "tables", "legendre", "parallel", "doubts", "expressions", "compiled", "mesh", "images",
    "views", "space",
    "arrival", "kernels", "model", "assembly", "data",
    "problem", "reactions", "solvers", "stepping", "steady", "waves", "physics", "cell_models",
    "checks", "adaptivity", "refinement", "measures", "monitors",
    "output", "pictures", "case", "running", "scripting", "matrices", "api", "__init__", "cli", "__main__",
]  # fmt: skip
ONLY_IN = {"mpi4py": "parallel", "petsc4py": "solvers", "myokit": "cell_models", "llvmlite": "compiled"}
PHYSICS_MAY_USE = {"collections", "dataclasses", "functools", "math", "numpy", "typing", "lymph_mpi"}


def nodes_of(part):
    paths = [path for path in PACKAGE.rglob("*.py") if part_of(path) == part]
    assert paths
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(part):
    """Each file with the words of a dotted name that it imports, in functions too."""
    for path, node in nodes_of(part):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ((path, prefix + alias.name.split(".")) for alias in node.names)


def test_every_part_has_a_row():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(ROWS)


@pytest.mark.parametrize("part", ROWS)
def test_imports_go_upwards(part):
    for path, (top, *below) in imports_of(part):
        assert ONLY_IN.get(top, part) == part, f"{path} imports {top}"
        if top == "lymph_mpi" and below != ["__version__"]:
            target = below[0] if below and below[0] in ROWS else "__init__"
            assert ROWS.index(target) <= ROWS.index(part), f"{path} imports {target}"


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions count too. Only the lazy link from the package to its own `api` is left out."""
    modules = {path.with_suffix("").relative_to(PACKAGE.parent).parts: path for path in PACKAGE.rglob("*.py")}
    graph = {path: set() for path in modules.values()}
    for part in set(ROWS) - {"__init__"}:
        for path, words in imports_of(part):
            names = [tuple(words[:count]) for count in range(len(words), 0, -1)]
            graph[path] |= {modules[key] for name in names for key in (name, (*name, "__init__")) if key in modules}
            graph[path].discard(path)
    assert PACKAGE / "parallel/tables.py" in graph[PACKAGE / "mesh/distributed/local.py"]
    TopologicalSorter(graph).prepare()  # its error lists the circle


def test_physics_is_only_kernels():
    for path, (top, *below) in imports_of("physics"):
        assert top in PHYSICS_MAY_USE, f"{path} imports {top}"
        assert top != "lymph_mpi" or below[0] not in ("parallel", "solvers", "text"), f"{path} imports {below[0]}"
    for path, node in nodes_of("physics"):
        name = getattr(node, "id", None) or getattr(node, "attr", None)
        assert name not in ("open", "print", "comm"), f"{path} uses {name}"
