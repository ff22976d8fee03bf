"""The section [images]: files that formulas use by name."""

import keyword
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.case.section import Section, tables_of
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.parser import parse
from lymph_mpi.expressions.sampling import samplers_in
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.images.image import Image
from lymph_mpi.images.labels import labels_on, lattice_on
from lymph_mpi.images.reading import checksum, is_image_name, open_image
from lymph_mpi.images.symbols import CONVENTIONS, better_convention, image_symbols, layout
from lymph_mpi.mesh.agglomeration.averages import DIRECTION, holds_directions
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.memory import bytes_of_node

_KEYS = ("file", "array", "sampling", "convention")
_RESERVED = (*COORDINATES, *(f"n{axis}" for axis in COORDINATES), "t", "u", "pi")
_SHARE = 1 / 3  # of the memory: reading takes up to two copies
_BYTES_PER_PIXEL = 1500  # of a fine mesh in 2D, or of one in 3D that is not agglomerated


@dataclass(frozen=True, eq=False)
class LoadedImage:
    """It takes the place of its entry in the case, so that a file is checked once."""

    given: Mapping[str, Any]  # with the file's whole path
    image: Image
    checksum: int
    note: str

    def symbols(self, name: str, dimension: int) -> dict[str, Expression]:
        is_nearest = self.given["sampling"] == "nearest"
        return image_symbols(name, self.image, is_nearest, self.given.get("convention", "nifti"), dimension)

    def tolist(self) -> dict[str, Any]:
        """What a stored case shows of it. The grid lets results go back to it when the file is gone."""
        return {**self.given, "checksum": self.checksum, "grid": self.image.source.grid.record()}


Images = Mapping[str, LoadedImage]
Formulas = Callable[[Mapping[str, Expression]], Mapping[str, Expression]]


def load_images(document: Mapping[str, Any], base: Path) -> dict[str, LoadedImage]:
    """Each file is read through once, so that damage shows now. No values are kept."""
    given = document.get("images", {})
    section = Section("images", given, given if isinstance(given, Mapping) else (), {})
    constants = document.get("constants")
    for name in section.table:
        if not name.isidentifier() or keyword.iskeyword(name.lower()) or name in _RESERVED:
            raise InputError(f"images.{name}: this name is reserved or is not a single word. Choose another.")
        if isinstance(constants, Mapping) and name in constants:
            raise InputError(f"images.{name} and constants.{name} have the same name. Rename one.")
    directions = _used_as_directions(document)
    return {name: _load(name, entry, base, name in directions) for name, entry in section.table.items()}


def stored_images(document: Mapping[str, Any]) -> dict[str, LoadedImage]:
    """Those that the materials and constants of a stored case mention, if their files are still as they were."""
    words = set(re.findall(r"\w+", repr([document.get("material"), document.get("constants")])))
    stored = {name: entry for name, entry in document.get("images", {}).items() if name in words}
    given = {name: {key: entry[key] for key in _KEYS if key in entry} for name, entry in stored.items()}
    images = load_images({**document, "images": given}, Path())
    for name, image in images.items():
        if image.checksum != stored[name]["checksum"]:
            raise InputError(f"images.{name}: {image.given['file']} has changed since the run. Restore it.")
    return images


def _used_as_directions(document: Mapping[str, Any]) -> set[str]:
    """The words in the materials' fibres and sheets."""
    tables = tables_of(document, "material")
    values = [value for table in tables for key, value in table.items() if DIRECTION.fullmatch(key)]
    return set(re.findall(r"\w+", repr(values)))


def _load(name: str, given: Any, base: Path, is_fibre: bool) -> LoadedImage:
    if isinstance(given, LoadedImage):
        return given
    key = f"images.{name}"
    section = Section(key, given if isinstance(given, Mapping) else {"file": given}, _KEYS, {})
    file = section.get("file")
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{key} must be the name of a file, in quotes.")
    path = base / os.path.expanduser(os.fspath(file).strip())
    if not os.path.exists(path):
        raise InputError(
            f"{key}: the file {path} does not exist. A path in a case file starts from that file's folder; give "
            f"another with --set {key}=PATH. 'lymph-mpi examples NAME' says where an example's images are."
        )
    sampling = section.choice("sampling", ("linear", "nearest"), "linear")
    convention = section.choice("convention", CONVENTIONS, "nifti")
    try:
        source = open_image(path.absolute(), section.get("array", None), _SHARE * bytes_of_node())
        values = source.read((slice(None),) * len(source.grid.shape))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    places = layout(source, convention)
    if "convention" in section and places is None:
        raise InputError(f"{key}.convention is for vectors and tensors, and {path} holds neither. Remove it.")

    count = values.shape[-1]
    is_direction = False
    content = "values" if count == 1 else f"{count} components"
    if places is not None:
        vectors = np.nan_to_num(values.reshape(-1, count)) if places.ndim == 1 else np.zeros(0)
        is_direction = places.ndim == 1 and (is_fibre or convention == "fsl" or holds_directions(name, vectors))
        kind = "directions" if is_direction else "vectors" if places.ndim == 1 else "tensors"
        content = f'{kind} in the convention "{convention}", with entries'
    grid = source.grid
    size = " × ".join(f"{step:.4g}" for step in grid.spacing)
    span = f"from {np.fmin.reduce(values, axis=None):.4g} to {np.fmax.reduce(values, axis=None):.4g}"
    facts = [f"{key} has {' × '.join(map(str, grid.shape))} voxels of {size}, and {content} {span}", *source.remarks]
    if count == 6 and (other := better_convention(values.reshape(-1, count), convention)):
        facts.append(f'most are not positive definite, and would be with {key}.convention = "{other}"')
    entry = {**section.table, "file": str(source.path), "sampling": sampling, "convention": convention}
    if places is None:
        del entry["convention"]
    return LoadedImage(entry, Image(key, source, is_direction), checksum(values, grid), f"{'; '.join(facts)}.")


def with_images(symbols: Mapping[str, Expression], images: Images, dimension: int) -> dict[str, Expression]:
    """An image takes the place of a mesh's array of the same name, with all its components."""
    found = {word: node for word, node in symbols.items() if word.partition("[")[0] not in images}
    for name, image in images.items():
        found |= image.symbols(name, dimension)
    return found


def keep_only_needed(images: Images, mesh: LocalMesh) -> None:
    """Let this rank hold just the voxels round its cells."""
    reach = mesh.diameter[:, None]
    for loaded in images.values():
        loaded.image.keep_only((mesh.centroid - reach).T, (mesh.centroid + reach).T)


class ImageMesh:
    """The keys mesh.image and mesh.voxel. Making one checks them, and calling it does the work."""

    def __init__(self, section: Section, images: Images, constants: Formulas) -> None:
        """`constants` gives the case's constants, which may be formulas in the symbols that it is passed."""
        self.dimension = max((loaded.image.source.grid.dimension for loaded in images.values()), default=0)
        text = section.get("image")
        if self.dimension < 2 or not isinstance(text, str) or is_image_name(text.strip()):
            raise InputError(
                "mesh.image is a formula in images with two or three axes. Name the file under [images], as in "
                'labels = "FILE", and write image = "labels".'
            )
        symbols = with_images({axis: variable(axis) for axis in COORDINATES[: self.dimension]}, images, self.dimension)
        self._formula = parse(text, {**symbols, **constants(symbols)}, "mesh.image")
        used = {sampler.image for sampler in samplers_in([self._formula])}
        whole = [own.image for own in images.values() if own.image.source.grid.dimension == self.dimension]
        self._grid = next((image for image in whole if image in used), whole[0]).grid(self.dimension)
        self._voxel = section.number("voxel", None, low=0, above=True)

    def __call__(self, cells: int, seed: int, method: str) -> Mesh:
        from lymph_mpi.mesh.voxels.meshing import voxel_mesh

        memory = bytes_of_node()
        lattice = lattice_on(self._grid, self._voxel, memory)
        labels = labels_on(lattice, self._formula, self._grid)
        count = np.count_nonzero(labels)
        if (self.dimension == 2 or not cells) and count * _BYTES_PER_PIXEL * (self.dimension - 1) ** 2 > memory:
            remedy = "a larger mesh.voxel" if self.dimension == 2 else "mesh.agglomerate, the number of cells to make"
            raise InputError(f"The {count:,} voxels of mesh.image are too many cells for the memory. Give {remedy}.")
        return voxel_mesh(labels, lattice, cells, seed, method)
