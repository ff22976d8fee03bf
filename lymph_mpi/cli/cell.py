"""`lymph-mpi cell`: what a CellML file holds, by the names that a case uses."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lymph_mpi.errors import RunError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("cell", help="list the states and parameters of a CellML model, and draw one beat")
    parser.add_argument("file", type=Path, metavar="FILE", help="a CellML file")
    parser.add_argument(
        "--picture", type=Path, nargs="?", const=True, metavar="PNG", help="draw one beat; default: the file's name"
    )
    parser.set_defaults(handler=_cell, serial=True)


def _cell(arguments: argparse.Namespace) -> None:
    from lymph_mpi.case.cell_model import field_names
    from lymph_mpi.cell_models.cellml import read_cellml
    from lymph_mpi.mesh.writing import check_destination

    picture = Path(f"{arguments.file.stem}.png") if arguments.picture is True else arguments.picture
    if picture:
        check_destination(picture, (".png", ".pdf", ".svg"))
    model = read_cellml(arguments.file)
    names = field_names(model)
    formulas = model.formulas(names)
    print(f"{model.title}: {len(names)} states and {len(model.parameters)} parameters.", *model.notes, sep="\n")
    if model.stimulus:
        print('The same stimulus is source.V = "{:.6g}*pulse(t, 0, {:g})".'.format(*model.stimulus))
    _print_table(("state", "initial value"), names, formulas.initial, model.states)
    _print_table(("parameter", "value"), model.parameter_names, formulas.parameters, model.parameters)
    if picture:
        _draw(model, names, picture)


def _print_table(
    heads: tuple[str, str], names: Sequence[str], values: Sequence[Any], quantities: Sequence[Any]
) -> None:
    rows = [(*heads, "unit", "in the file")]
    for name, value, quantity in zip(names, values, quantities, strict=True):
        rows.append((name, f"{value.payload:.8g}", quantity.unit, quantity.path))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  ".join(entry.ljust(width) for entry, width in zip(row, widths, strict=True)).rstrip())


def _draw(model: Any, names: Sequence[str], path: Path) -> None:
    from lymph_mpi.cell_models.single_cell import first_beat
    from lymph_mpi.pictures.curves import draw_curves

    beat = first_beat(model)
    curves = {f"{names[k]} ({model.states[k].unit})": beat.states[:, k] for k in model.shown}
    try:
        draw_curves("time (ms)", beat.times, curves, path)
    except OSError as error:
        raise RunError(f"{path} could not be written ({error.strerror}). Choose another folder.") from None
    print(f"\n{beat.description()}\nThe picture is in {path}")
