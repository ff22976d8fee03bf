"""Record what a release offers and stores. README.md tells how to run it; the tests use the same descriptions."""

import argparse
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import lymph_mpi as lm
from lymph_mpi.cli.main import _parser

POINTS = [[x, y] for x in (0.13, 0.52, 0.91) for y in (0.11, 0.48, 0.83)]
MESH_SETTINGS = {"cells": 20, "seed": 1, "holes": [(0.5, 0.7, 0.1)], "layers": [0.3]}


def _arguments(name, function):
    """The place of each argument is part of the promise, unless it can only be given by name."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (ValueError, TypeError):
        return
    for place, parameter in enumerate(parameters):
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name}({parameter.name})"
            if parameter.kind != parameter.KEYWORD_ONLY:
                yield f"{name}({parameter.name} at {place})"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name} optional)"


def _flags(command, parser):
    yield command
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, below in action.choices.items():
                yield from _flags(f"{command} {name}", below)
        yield from (f"{command} {flag}" for flag in action.option_strings)


def offered():
    """The public names with their members and arguments, and the commands with their flags."""
    found = set(_flags("lymph-mpi", _parser()))
    for name in lm.__all__:
        thing = getattr(lm, name)
        found |= {name, *_arguments(name, thing)}
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            fields = getattr(thing, "__dataclass_fields__", ())
            for member in (member for member in (*dir(thing), *fields) if not member.startswith("_")):
                found.add(f"{name}.{member}")
                if inspect.isroutine(method := getattr(thing, member, None)):
                    found.update(_arguments(f"{name}.{member}", method))
    return found


def state_of(folder):
    state = lm.Snapshot(folder)
    points = [[*point, 0.4][: len(state.mesh["box"])] for point in POINTS]
    values = {name: np.nan_to_num(state.evaluate(name, points)).ravel().tolist() for name in state.fields}
    return {"step": state.step, "time": state.time, "degrees": state.degrees.tolist(), "values": values}


def shape_of(mesh):
    corners = mesh.points[mesh.vertices]
    groups = {kind: sorted(group.label for group in getattr(mesh, kind)) for kind in ("regions", "boundaries")}
    return groups | {
        "corners": np.diff(mesh.offsets).tolist(),
        "sums": np.add.reduceat(corners, mesh.offsets[:-1]).tolist(),
    }


def record(folder):
    (folder / "names.txt").write_text("".join(f"{name}\n" for name in sorted(offered())))
    for case in folder.glob("*/case.toml"):
        stored, halfway = case.with_name("stored"), {"time.end": 0.2} if "time =" in case.read_text() else {}
        lm.run(case, stored, overrides=halfway, overwrite=True)
        with tempfile.TemporaryDirectory() as scratch:
            copy = shutil.copytree(stored, Path(scratch, "out"))
            summary = lm.run(case, copy, resume=True).summary
            expected = {"stored": state_of(stored), "resumed": state_of(copy), "integrals": summary["integrals"]}
        case.with_name("expected.json").write_text(json.dumps(expected) + "\n")
    mesh = lm.voronoi_mesh(**MESH_SETTINGS)
    (folder / "meshes").mkdir(exist_ok=True)
    for suffix in ("h5", "vtu", "vtk"):
        lm.write_mesh(mesh, folder / "meshes" / f"plate.{suffix}")
    (folder / "meshes/expected.json").write_text(json.dumps(shape_of(mesh)) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
