"""The orthonormal, nested basis of each cell."""

import functools
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.errors import InputError
from lymph_mpi.legendre import Degree, derivative_table, mode_count, orthonormalised, product_table, products
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.geometry.registry import GEOMETRIES
from lymph_mpi.space.store import BlockStore

# Growth is how much larger than a basis function its Legendre terms are. QR and every evaluation lose that
# factor in accuracy. Cholesky loses its square, on moments that are themselves good to only about 1e-13.
_CHOLESKY_GROWTH, _USABLE_GROWTH = 10, 1e11
_GRAM_MODES = 45  # above it, Cholesky is safe on too few cells to be worth its table
# The error in orthonormality that a shared basis may have, about that of Cholesky: the misfit times the degree squared.
_LOSS = 2e-12


class Basis:
    """Per cell, the upper triangle that turns Legendre products into the basis, and the basis's derivatives."""

    def __init__(self, mesh: LocalMesh) -> None:
        self.mesh, self._geometry = mesh, mesh.geometry
        self._degrees = np.zeros(mesh.count, dtype=np.int64)
        self._transforms = BlockStore(mesh.count)
        self._derivatives = BlockStore(mesh.count)
        self.shapes: list[Array] = []  # the prototypes in use
        self.prototype = np.full(mesh.count, -1)  # the one whose basis each cell has, if any
        self.face_tables: dict[int, Any] = {}  # by degree, for prototype_faces.py

    def modes(self, degree: Degree) -> Degree:
        return mode_count(degree, self.mesh.dimension)

    def require(self, degrees: Array) -> None:
        """Extend the bases that do not reach these degrees (cells,) yet."""
        short = np.flatnonzero(degrees > self._degrees)
        modes = self.modes(degrees[short])
        self._transforms.allocate(short, modes, modes)
        self._derivatives.allocate(short, self.mesh.dimension * self.modes(degrees[short] - 1), modes)
        for degree, members in groups(degrees[short]):
            cells, size = short[members], min(200_000 // self.modes(degree) ** 2, 3000)
            self.prototype[cells] = -1
            for shape, rows in self._geometry.prototypes(cells, _LOSS / (degree + 1) ** 2):
                known = [k for k, other in enumerate(self.shapes) if np.array_equal(other, shape)]
                self.prototype[cells[rows]] = known[0] if known else len(self.shapes)
                self.shapes += [] if known else [shape]
                for piece in chunks(cells[rows], size):
                    self._copy_prototype(piece, shape, degree)
            for piece in chunks(cells[self.prototype[cells] < 0], size):
                self._build(piece, degree)
        self._degrees[short] = degrees[short]

    def adopt(self, other: "Basis", theirs: Array, own: Array) -> None:
        """Before anything is required: take over the bases of cells that another mesh has too."""
        self.shapes, self.prototype[own] = list(other.shapes), other.prototype[theirs]
        self._degrees[own] = other._degrees[theirs]
        slots = np.full(self.mesh.count, -1)
        slots[own] = theirs
        self._transforms, self._derivatives = other._transforms.renumbered(slots), other._derivatives.renumbered(slots)

    def moved(self, mesh: LocalMesh) -> "Basis":
        """For another partition of the same cells."""
        basis = Basis(mesh)
        _, theirs, own = np.intersect1d(self.mesh.rows, mesh.rows, assume_unique=True, return_indices=True)
        basis.adopt(self, theirs, own)
        return basis

    def transforms(self, cells: Array, degree: int) -> Array:
        """(cells, Legendre products, modes)."""
        return self._transforms.get(cells, self.modes(degree), self.modes(degree))

    def transform_layout(self, cells: Array) -> tuple[Array, Array, Array]:
        """For machine code: the entries of all transforms, and for these cells their starts and row strides."""
        return self._transforms.data, self._transforms.start[cells], self._transforms.columns[cells]

    def derivatives(self, cells: Array, degree: int) -> Array:
        """(cells, dimension, lower modes, modes): each derivative of each basis function, in the basis itself."""
        lower, dimension = self.modes(degree - 1), self.mesh.dimension
        stored = self._derivatives.get(cells, lower * dimension, self.modes(degree))
        return stored.reshape(len(cells), lower, dimension, -1).transpose(0, 2, 1, 3)

    def values(
        self, cells: Array, points: Array, degree: int, scale: Array | None = None, out: Array | None = None
    ) -> Array:
        """At points (dimension, cells, n) relative to the centroid, times `scale` (cells, n): (cells, n, modes)."""
        raw = products(self._geometry.in_frame(cells, points), degree, scale)
        return np.matmul(raw.transpose(1, 2, 0), self.transforms(cells, degree), out=out)

    def _copy_prototype(self, cells: Array, shape: Array, degree: int) -> None:
        transform, slopes = prototype_basis(tuple(map(tuple, shape)), degree)
        frames, dimension = self._geometry.frame[cells], self.mesh.dimension
        self._transforms.put(cells, np.sqrt(self._geometry.stretch(cells))[:, None, None] * transform)
        # The chain rule, as one product for all cells.
        by_entry = np.einsum("lkm,ij->kiljm", slopes, np.eye(dimension)).reshape(dimension**2, -1)
        derivatives = frames.reshape(len(cells), -1) @ by_entry
        self._derivatives.put(cells, derivatives.reshape(len(cells), -1, len(transform)))

    def _build(self, cells: Array, degree: int) -> None:
        mesh, modes, lower = self.mesh, self.modes(degree), self.modes(degree - 1)
        if modes <= _GRAM_MODES:
            gram = product_table(degree, mesh.dimension, 2) @ self._geometry.moments(cells, 2 * degree).T
            factor, transform = _cholesky(gram.reshape(modes, modes, -1))
            unsafe = np.flatnonzero(~(_growth(factor, transform) < _CHOLESKY_GROWTH))
        else:
            factor, transform = np.empty((2, len(cells), modes, modes))
            unsafe = np.arange(len(cells))
        for count, members in groups(self._geometry.patch_counts[cells[unsafe]]):
            for rows in chunks(unsafe[members], 2_000_000 // (count * modes * (degree + 1) ** mesh.dimension)):
                factor[rows], transform[rows] = self._by_qr(cells[rows], degree)
        # d/dx of the products, between the changes of basis: rows are (lower mode, direction).
        by_axis = derivative_table(degree, mesh.dimension).reshape(mesh.dimension, -1)
        slopes = self._geometry.frame[cells].transpose(0, 2, 1).reshape(-1, mesh.dimension) @ by_axis
        slopes = slopes.reshape(len(cells), -1, modes) @ transform
        derivatives = np.empty((len(cells), lower, mesh.dimension, modes))
        np.matmul(
            factor[:, None, :lower, :lower],
            slopes.reshape(len(cells), -1, lower, modes),
            out=derivatives.transpose(0, 2, 1, 3),
        )
        self._transforms.put(cells, transform)
        self._derivatives.put(cells, derivatives.reshape(len(cells), -1, modes))

    def _by_qr(self, cells: Array, degree: int) -> tuple[Array, Array]:
        """For cells with equally many patches."""
        mesh, geometry = self.mesh, self._geometry
        points, weights = geometry.patch_rule(geometry.patch_corners[geometry.patches_of(cells)], degree + 1)
        points = geometry.in_frame(cells, points.reshape(len(points), len(cells), -1))
        factor, transform = orthonormalised(points, weights.reshape(len(cells), -1), degree)
        useless = ~(_growth(factor, transform) < _USABLE_GROWTH)
        if useless.any():
            raise InputError(
                f"Cell {mesh.numbers[cells[useless][0]]} is too winding for degree {degree}: its polynomials cannot "
                "be told apart in double precision. Lower the degree, or split the cell."
            )
        return factor, transform


@functools.cache
def prototype_basis(corners: tuple[tuple[float, ...], ...], degree: int) -> tuple[Array, Array]:
    """The transform (modes, modes), and the derivatives by the frame's coordinates (lower modes, dimension, modes)."""
    dimension = len(corners[0])
    (factor,), (transform,) = orthonormalised(
        *GEOMETRIES[dimension].patch_rule(np.array([corners]), degree + 1), degree
    )
    lower = mode_count(degree - 1, dimension)
    return transform, (factor[:lower, :lower] @ (derivative_table(degree, dimension) @ transform)).transpose(1, 0, 2)


def _growth(factor: Array, transform: Array) -> Array:
    with np.errstate(all="ignore"):
        sizes = np.einsum("cij,cij->cj", factor, factor)
        return np.sqrt(np.einsum("ci,ci->c", sizes, np.einsum("cij,cij->ci", transform, transform)) / sizes.shape[1])


def _cholesky(gram: Array) -> tuple[Array, Array]:
    """(modes, modes, cells) -> R with RᵀR = gram, and its inverse, each (cells, modes, modes).

    With the cells along the last axis this beats LAPACK on such small matrices, and one failure spoils one cell.
    """
    factor, inverse = np.zeros((2, *gram.shape))
    with np.errstate(all="ignore"):
        for k in range(len(gram)):
            row = gram[k, k:] - np.einsum("ic,ijc->jc", factor[:k, k], factor[:k, k:])
            scale = 1 / np.sqrt(row[0])
            np.multiply(row, scale, out=factor[k, k:])
            np.einsum("jc,jic->ic", factor[:k, k] * -scale, inverse[:k, :k], out=inverse[k, :k])
            inverse[k, k] = scale
    return np.ascontiguousarray(factor.transpose(2, 0, 1)), np.ascontiguousarray(inverse.transpose(2, 1, 0))
