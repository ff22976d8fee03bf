"""The [mesh] section: a file, a generator, images, or a mesh from a script."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lymph_mpi.case.document import MESH_SHAPES, OF_ANY_MESH
from lymph_mpi.case.images import Formulas, ImageMesh, Images
from lymph_mpi.case.section import Section, is_flat_list
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.mesh.arguments import GRID_CELLS
from lymph_mpi.mesh.distributed.local import LocalMesh, distribute
from lymph_mpi.mesh.distributed.storage import SUFFIXES, read_slices, verify
from lymph_mpi.mesh.formats.through_meshio.library import is_meshio_mesh
from lymph_mpi.mesh.origin import are_unchanged, digests_of
from lymph_mpi.mesh.refinement.fine_cells import fine_columns
from lymph_mpi.mesh.refinement.forest import planted
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.memory import bytes_per_rank
from lymph_mpi.text import files_read

_MAX_CELLS = 1e18  # only keeps the arithmetic finite: memory is the real limit
_KEYS = {
    "file": ("region_array", "merge", "scale", "seed"),
    "voronoi": ("seed", *MESH_SHAPES),
    "grid": ("cell", "box", "layers", "seed"),
    "image": ("voxel", "seed"),
}


def refuse_oversized(comm: Communicator, cells: float, unknowns_per_cell: float) -> None:
    """The mesh and one copy of the matrix are the least that any solver needs. Collective."""
    needed, available = cells * (1000 + 40 * unknowns_per_cell**2), bytes_per_rank(comm) * comm.size
    if needed > available:
        each = f" with {unknowns_per_cell:.0f} unknowns each" if unknowns_per_cell else ""
        raise InputError(
            f"{cells:.3g} cells{each} need over {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB. Use fewer cells{', a lower degree,' if each else ''} or more nodes."
        )


class MeshSource:
    """Making one checks the keys; `load` does the work."""

    def __init__(
        self,
        given: object,
        base: Path,
        constants: Mapping[str, Expression],
        faces: Sequence[object] = (),
        images: Images | None = None,
        formulas: Formulas = lambda symbols: {},
    ) -> None:
        """`faces` are the boundaries that the case names. Agglomeration keeps the inner faces of those alone.

        `formulas` gives the constants that may use the `images`.
        """
        self._faces = faces
        self.cells: int | None = None  # of a generated mesh
        self.dimension = 2  # as far as the keys tell
        self._sliced: Path | None = None
        self._file: Path | None = None
        self._recipe = ""  # the keys that shape a mesh from a file, as text to compare with a stored mesh's
        self._coarse = self._seed = 0
        if isinstance(given, Mesh):
            self._make: Callable[[], Mesh] = lambda: given
            self.dimension = given.dimension
            return
        if is_meshio_mesh(given):
            self._make = partial(_from_meshio, given)
            return
        keys = dict.fromkeys([*_KEYS, *(key for keys in _KEYS.values() for key in keys), *OF_ANY_MESH])
        section = Section("mesh", given, keys, constants)
        kinds = [kind for kind in _KEYS if kind in section]
        if len(kinds) != 1:
            raise InputError("[mesh] needs exactly one of 'file', 'voronoi', 'grid' and 'image'.")
        if foreign := [key for key in section.table if key not in (kinds[0], *OF_ANY_MESH, *_KEYS[kinds[0]])]:
            raise InputError(f"mesh.{foreign[0]} does not go with mesh.{kinds[0]}. Remove one of them.")
        self._coarse, self._seed = section.integer("agglomerate", 0, low=1), section.integer("seed", 0)
        self._method = section.choice("agglomerate_method", ("metis", "k-means"), "metis")
        if "agglomerate_method" in section and not self._coarse:
            raise InputError("mesh.agglomerate_method needs mesh.agglomerate, the number of cells to make. Add it.")
        shapes = {key: section.numbers(key) for key in MESH_SHAPES if key in section}
        periodic = section.listed("periodic", [])
        if "file" in section:
            self._from_file(section, base, periodic)
        elif "image" in section:
            voxels = ImageMesh(section, images or {}, lambda symbols: {**constants, **formulas(symbols)})
            self._make = partial(_from_image, voxels, self._coarse, self._seed, self._method, periodic)
            self._coarse = 0  # the voxels are agglomerated as the mesh is made
        elif "grid" in section:
            self._from_grid(section, shapes | {"periodic": periodic})
        else:
            self.cells = section.integer("voronoi", low=1, high=_MAX_CELLS)
            self.dimension = 3 if isinstance(box := shapes.get("box"), list) and len(box) == 3 else 2
            self._make = partial(_generate, "voronoi_mesh", self.cells, seed=self._seed, periodic=periodic, **shapes)

    def _from_file(self, section: Section, base: Path, periodic: Sequence[str]) -> None:
        name = os.path.expanduser(str(section.get("file")).strip())
        path = base / (name if os.path.exists(base / name) else name.replace("\\", "/"))
        array = str(section.get("region_array")).strip() if "region_array" in section else None
        scale = section.number("scale", 1.0)
        merge = section.flag("merge", True)
        options = {"region_array": array, "merge": merge, "scale": scale, "periodic": periodic}
        self._file, self._make = path, partial(_read, path, **options)
        merging = {"agglomerate": self._coarse, "seed": self._seed, "method": self._method}
        faces = sorted({str(name) for name in self._faces if self._coarse})
        self._recipe = json.dumps(options | merging | {"faces": faces}, default=str, sort_keys=True)
        if path.suffix.lower() in SUFFIXES and not self._coarse and array is None and scale == 1 and not periodic:
            self._sliced = path

    def _from_grid(self, section: Section, shapes: Mapping[str, object]) -> None:
        given = section.numbers("grid")
        self.dimension = 3 if is_flat_list(given, 3) else 2
        if not is_flat_list(given, self.dimension) or not all(1 <= n <= _MAX_CELLS and n == int(n) for n in given):
            raise InputError("mesh.grid must be two whole numbers of cells, as in [32, 32], or three in 3D.")
        kinds = GRID_CELLS[self.dimension]
        counts, cell = tuple(map(int, given)), section.choice("cell", tuple(kinds), next(iter(kinds)))
        self.cells = math.prod(counts) * kinds[cell]
        self._make = partial(_generate, "grid_mesh", counts, cell=cell, **shapes)

    @property
    def final_cells(self) -> int | None:
        return self._coarse or self.cells

    def _whole(self) -> Mesh:
        if not self._coarse:
            return self._make()
        from lymph_mpi.mesh.agglomeration.merging import agglomerate
        from lymph_mpi.mesh.grouping import with_inner_faces_of

        return agglomerate(
            with_inner_faces_of(self._make(), self._faces), self._coarse, seed=self._seed, method=self._method
        )

    def require_file(self) -> None:
        if self._file and not os.path.isfile(self._file):
            raise InputError(
                f"The mesh file {self._file} does not exist. A path in a case file starts from that file's folder; "
                "give another with --set mesh.file=PATH. 'lymph-mpi examples NAME' says where an example's mesh is."
            )

    def is_origin(self, comm: Communicator, origin: Mapping[str, Any]) -> bool:
        """Whether a stored mesh was made by these keys from these files, if they are still there. Collective."""
        if (path := self._file) is None or origin.get("recipe") != self._recipe:
            return False
        has_same_name = path.name == origin["name"]
        return comm.on_root(lambda: (has_same_name or os.path.isfile(path)) and are_unchanged(path, origin["files"]))

    def load(self, comm: Communicator, as_forest: bool = False) -> LocalMesh:
        """With `as_forest`, its cells can split."""
        comm.on_root(self.require_file)
        with files_read() as paths:
            if self._sliced is None:
                mesh = distribute(comm, self._whole, fine_columns if as_forest else None)
            else:
                comm.on_root(partial(verify, self._sliced))
                mesh = read_slices(comm, self._sliced)
        if self._file:
            digests = comm.on_root(partial(digests_of, self._file, paths))
            mesh.catalogue.origin.update(recipe=self._recipe, name=self._file.name, files=digests)
        return planted(mesh) if as_forest else mesh


def _read(path: Path, **options: object) -> Mesh:
    from lymph_mpi.mesh.reading import read_mesh

    return read_mesh(path, **options)  # type: ignore[arg-type]


def _from_image(voxels: ImageMesh, cells: int, seed: int, method: str, periodic: Sequence[str]) -> Mesh:
    from lymph_mpi.mesh.periodic import with_periodic_axes

    return with_periodic_axes(voxels(cells, seed, method), periodic)


def _from_meshio(given: object) -> Mesh:
    from lymph_mpi.mesh.reading import as_mesh

    return as_mesh(given)


def _generate(generator: str, *arguments: object, **options: object) -> Mesh:
    from lymph_mpi.mesh import generators

    return getattr(generators, generator)(*arguments, **options)
