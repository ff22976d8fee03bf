"""The `mesh` commands: info, convert, generate and agglomerate."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lymph_mpi.cli.results import refuse_existing
from lymph_mpi.errors import InputError, RunError

if TYPE_CHECKING:
    from lymph_mpi.mesh.whole import Mesh


def add_parser(subparsers: Any) -> None:
    about = "inspect, convert, generate and agglomerate meshes"
    commands = subparsers.add_parser("mesh", help=about, description=about)
    commands = commands.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, about: str, make: Callable[[argparse.Namespace], "Mesh"]) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=about, description=about)
        parser.set_defaults(handler=lambda args: _run(make, args), serial=True, output=None, file=None)
        if name != "generate":
            parser.add_argument("file", type=Path, metavar="FILE", help="a mesh in any supported format")
            parser.add_argument("--region-array", metavar="NAME", help="the cell array that holds the regions")
            parser.add_argument("--no-merge", action="store_true", help="keep repeated points apart, for a real slit")
            parser.add_argument("--scale", type=float, default=1.0, metavar="FACTOR", help="multiply the coordinates")
        if name != "info":
            parser.add_argument(
                "output", type=Path, metavar="OUTPUT", help="the file to write; .vtu, .vtk and .h5 lose nothing"
            )
            parser.add_argument("--force", action="store_true", help="replace OUTPUT if it exists")
        if name in ("generate", "agglomerate"):
            parser.add_argument("--seed", type=int, default=0, help="of the random choices (default 0)")
        parser.add_argument("--json", action="store_true", help="print the description as JSON")
        parser.add_argument("--picture", type=Path, metavar="PNG", help="draw regions, boundaries and cell shapes")
        return parser

    command("info", "describe a mesh: size, regions, boundaries, quality and repairs", _read)
    command("convert", "repair a mesh and write it in another format", _read)
    merging = command("agglomerate", "merge a fine mesh into larger polygons or polyhedra", _agglomerate)
    merging.add_argument("--cells", type=int, required=True, metavar="N", help="how many cells to make")
    merging.add_argument("--method", default="metis", help="metis (the default) or k-means")
    _add_shapes(command("generate", "make a Voronoi mesh, a grid, or a mesh from images", _generate))


def _add_shapes(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--voronoi", type=int, metavar="N", help="N smoothed Voronoi cells")
    kind.add_argument("--grid", type=int, nargs="+", metavar="N", help="NX NY rectangles, or NX NY NZ bricks")
    kind.add_argument(
        "--image",
        metavar="FORMULA",
        help="a file of labels, or a formula in the --images: its rounded value is a voxel's region, and 0 is outside",
    )
    parser.add_argument(
        "--images", action="append", default=[], metavar="NAME=FILE", help="an image for the formula; may repeat"
    )
    parser.add_argument("--voxel", type=float, metavar="SIZE", help="of the voxels; default: the first image's own")
    parser.add_argument(
        "--cells", "--agglomerate", type=int, metavar="N", help="how many cells to make of the voxels; alone, --voronoi"
    )
    parser.add_argument("--cell", help="for a grid: square (the default) or triangle; in 3D brick or tetrahedron")
    outline = parser.add_mutually_exclusive_group()
    outline.add_argument(
        "--box", type=float, nargs="+", metavar="V", help="X0 X1 Y0 Y1, in 3D with Z0 Z1; default 0 1 0 1"
    )
    outline.add_argument("--disc", type=float, nargs=3, metavar=("X", "Y", "R"), help="a disc in place of the box")
    outline.add_argument("--polygon", type=float, nargs="+", metavar="X Y", help="a polygon in place of the box")
    for name, about in (
        ("hole", "a disc X Y R, or the corners X Y ... of a polygon"),
        ("inclusion", "a region, given like a hole"),
        ("layer", "an interface, from bottom to top: a height, or in 2D the points X Y ... of a line"),
    ):
        parser.add_argument(
            f"--{name}", type=float, nargs="+", action="append", default=[], metavar="V", help=f"{about}; may repeat"
        )


def _read(args: argparse.Namespace) -> "Mesh":
    from lymph_mpi.mesh.reading import read_mesh

    return read_mesh(args.file, region_array=args.region_array, merge=not args.no_merge, scale=args.scale)


def _agglomerate(args: argparse.Namespace) -> "Mesh":
    from lymph_mpi.mesh.agglomeration.merging import agglomerate

    return agglomerate(_read(args), args.cells, seed=args.seed, method=args.method)


def _pairs(numbers: list[float]) -> list[list[float]]:
    return [numbers[k : k + 2] for k in range(0, len(numbers), 2)]


def _from_images(args: argparse.Namespace) -> "Mesh":
    from lymph_mpi.case.images import ImageMesh, load_images
    from lymph_mpi.case.section import Section
    from lymph_mpi.mesh.arguments import whole_number

    if args.cell or args.box or args.disc or args.polygon or args.hole or args.inclusion or args.layer:
        raise InputError("With --image, the voxels give the shape. Put any other into the formula, as in 'x > 0'.")
    files = {} if args.images else {"labels": args.image}
    for text in args.images:
        name, equals, file = text.partition("=")
        if not equals or name.strip() in files:
            raise InputError(f"--images takes NAME=FILE, with another name each time, not '{text}'.")
        files[name.strip()] = file
    for file in files.values():
        if not Path(file).expanduser().exists():
            raise InputError(f"The image {file} does not exist. A formula needs its files as --images NAME=FILE.")
    keys = {"image": args.image if args.images else "labels"} | ({} if args.voxel is None else {"voxel": args.voxel})
    cells = 0 if args.cells is None else whole_number(args.cells, "--cells")
    voxels = ImageMesh(Section("mesh", keys, keys, {}), load_images({"images": files}, Path()), lambda symbols: {})
    return voxels(cells, args.seed, "metis")


def _generate(args: argparse.Namespace) -> "Mesh":
    from lymph_mpi.mesh.arguments import UNIT_SQUARE
    from lymph_mpi.mesh.generators import grid_mesh, voronoi_mesh

    if args.image is not None:
        return _from_images(args)
    if args.images or args.voxel is not None:
        raise InputError("--images and --voxel go with --image, the formula for the regions. Add it.")
    if sum(given is not None for given in (args.voronoi, args.cells, args.grid)) != 1:
        raise InputError("Give one of --voronoi N, --grid NX NY and --image FILE.")
    box = _pairs(args.box) if args.box else UNIT_SQUARE
    layers = [v[0] if len(v) == 1 else _pairs(v) for v in args.layer]
    if args.grid:
        if args.disc or args.polygon or args.hole or args.inclusion:
            raise InputError("A grid fills a plain box. Use --voronoi for other shapes, holes or inclusions.")
        return grid_mesh(args.grid, box, cell=args.cell, layers=layers)
    if args.cell:
        raise InputError("--cell applies to --grid only. Leave it out.")
    holes, inclusions = ([v if len(v) == 3 else _pairs(v) for v in given] for given in (args.hole, args.inclusion))
    return voronoi_mesh(
        args.cells if args.voronoi is None else args.voronoi,
        box,
        seed=args.seed,
        disc=args.disc,
        polygon=args.polygon and _pairs(args.polygon),
        holes=holes,
        inclusions=inclusions,
        layers=layers,
    )


def _run(make: Callable[[argparse.Namespace], "Mesh"], args: argparse.Namespace) -> None:
    from lymph_mpi.mesh.description import describe
    from lymph_mpi.mesh.writing import check_destination, write_mesh

    if args.output:
        check_destination(args.output)
        refuse_existing(args.output, args.force)
    if args.picture:
        check_destination(args.picture, (".png",))
    mesh = make(args)
    lost = write_mesh(mesh, args.output) if args.output else []
    if args.picture:
        from lymph_mpi.pictures.mesh import draw_mesh

        try:
            draw_mesh(mesh, args.picture, (args.output or args.file).name)
        except OSError as error:
            raise RunError(f"{args.picture} could not be written ({error.strerror}). Choose another folder.") from None
    description = describe(mesh)
    if lost:
        description["warnings"].append(f"{args.output} does not keep {'; '.join(lost)}. Write .vtu or .h5 to keep all.")
    print(json.dumps(description, indent=2) if args.json else _table(description, args.output, args.picture))


def _table(mesh: dict[str, Any], *written: Path | None) -> str:
    from lymph_mpi.doubts import Kind, warning_line

    def sizes(groups: dict[str, int]) -> str:
        return ", ".join(f"{label} ({count:,})" for label, count in groups.items())

    def spread(name: str) -> str:
        return "{min:.3g} to {max:.3g}, mean {mean:.3g}".format(**mesh["quality"][name])

    measure, side = ("area", "edges") if mesh["dimension"] == 2 else ("volume", "faces")
    rows = {
        "cells": f"{mesh['cells']:,}, of which {mesh['quality']['non_convex_cells']:,} are not convex",
        "points": f"{mesh['points']:,}",
        f"boundary {side}": f"{mesh[f'boundary_{side}']:,}",
        "pieces, holes": f"{mesh['pieces']:,}, {mesh['holes']:,}",
        measure: f"{mesh['measure']:.10g}",
        "box": ", ".join(f"{axis} from {a:.9g} to {b:.9g}" for axis, (a, b) in zip("xyz", mesh["box"], strict=False)),
        "regions": sizes(mesh["regions"]),
        "boundaries": sizes(mesh["boundaries"]),
        "inner faces": sizes(mesh["inner_boundaries"]),
        "cell arrays": ", ".join(mesh["cell_arrays"]),
        "point arrays": ", ".join(mesh["point_arrays"]),
        f"cell {measure}": spread(measure),
        f"{side} per cell": spread(side),
        "roundness": spread("roundness"),
        "shortest edge": f"{mesh['quality']['shortest_edge_ratio']:.3g} of its cell's size",
        "repairs": "; ".join(mesh["repairs"]),
    }
    if "periods" in mesh:
        rows["periodic by"] = ", ".join(f"({', '.join(f'{x:.9g}' for x in shift)})" for shift in mesh["periods"])
    if any(written):
        rows["wrote"] = ", ".join(str(path) for path in written if path)
    lines = [f"{name:<16}{value or 'none'}" for name, value in rows.items()]
    return "\n".join(lines + [warning_line({"kind": Kind.IGNORED, "message": text}) for text in mesh["warnings"]])
