"""A function in a space: its coefficients, and its values at points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.locate import as_points, values_at
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Fetch, Ragged, Table, join
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.looking import draw, grid_points
from lymph_mpi.space.points import Points
from lymph_mpi.space.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """`coefficients` holds this rank's cells, one after another; after `with_ghosts`, the ghosts too."""

    space: Space
    coefficients: Array
    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic to this class

    @property
    def by_cell(self) -> Ragged:
        return Ragged(self.space.sizes[: self.space.mesh.owned], self.coefficients[: self.space.size])

    def with_ghosts(self) -> "Field":
        """Collective."""
        if self.space.comm.size == 1:
            return Field(self.space, self.coefficients[: self.space.size])
        return Field(self.space, self.space.ghost_exchange(self.coefficients))

    def gathered(self) -> "Field":
        """A copy of the whole field on every rank, which each can then use by itself. Collective."""
        space, mesh, comm = self.space, self.space.mesh, self.space.comm
        if comm.size == 1:
            return self
        _refuse_inside_block(comm)
        comm.any(False)
        own = slice(mesh.owned)
        state: Table = {"degree": space.degrees[own], "medium": space.medium[own], "values": self.by_cell}
        parts = [part for part in comm.gather((mesh.owned_cells(), state)) if len(part[1]["degree"])]
        cells, state = comm.broadcast([join(tables) for tables in zip(*parts, strict=True)])
        whole = LocalMesh(Communicator(), mesh.catalogue, mesh.cuts[[0, -1]], cells)
        return Field(Space(whole, state["degree"], space.media, state["medium"]), state["values"].values)

    def moved_to(self, mesh: LocalMesh, basis: Basis | None = None) -> "Field":
        """The same field on another copy of its mesh, which may be shared out differently. Collective."""
        space, own = self.space, self.space.mesh
        if mesh is own:
            return self
        state = {"degree": space.degrees[: own.owned], "medium": space.medium[: own.owned], "values": self.by_cell}
        moved = Fetch(own.comm, own.cuts, mesh.rows[: mesh.owned])(state)
        values, cells = moved.pop("values").values, mesh.with_ghosts(moved)
        return Field(Space(mesh, cells["degree"], space.media, cells["medium"], basis), values)

    def transferred(self, space: Space) -> "Field":
        """The L² projection onto other degrees, which cuts the coefficients or pads them with zeros."""
        owned = space.mesh.owned
        common = np.minimum(space.sizes[:owned], self.space.sizes[:owned])
        values = np.zeros(space.size)
        values[ranges(space.offsets[:owned], common)] = self.coefficients[ranges(self.space.offsets[:owned], common)]
        return Field(space, values)

    def parts(self) -> dict[str, "Field"]:
        """One field for each name. It has no coefficients on the cells of media that lack it."""
        return {name: Field(alone, self.coefficients[index]) for name, (alone, index) in self.space.parts.items()}

    @classmethod
    def from_parts(cls, space: Space, parts: Mapping[str, Array]) -> "Field":
        coefficients = np.zeros(space.size)
        for name, (_, index) in space.parts.items():
            coefficients[index] = parts[name]
        return cls(space, coefficients)

    def integral(self) -> Any:
        """Of a field with one name. Collective."""
        _refuse_inside_block(self.space.comm)
        total = self.space.comm.sum(own_integral(self))
        return total if np.ndim(total) else float(total)

    def at(self, points: Points) -> Array:
        """Of a field with one name, at points of local cells: (n, components), NaN if absent."""
        return points.values(self.space, self.coefficients)

    def in_cells(self, cells: Array, points: Array) -> Array:
        """The same for points (n, dimension) and their cells (n,)."""
        return self.at(Points(self.space.mesh, cells, points))

    def sample(self, counts: int | Sequence[int] = 100, box: Any = None) -> tuple[Array, ...]:
        """On a regular grid of the box, by default the mesh's: an array for each coordinate, and then the values.

        Their first index runs along x. An axis with one point has it in the middle. Collective.
        """
        mesh = self.space.mesh
        axes = grid_points(counts, mesh.catalogue.description["box"] if box is None else box, mesh.dimension)
        points = np.stack(axes, axis=-1).reshape(-1, mesh.dimension)
        values = np.concatenate([self(some) for some in chunks(points, 100_000)])
        return *axes, values.reshape(axes[0].shape + values.shape[1:])

    def plot(
        self,
        ax: Any = None,
        *,
        component: str | int | None = None,
        plane: str | None = None,
        colorbar: bool = True,
        **options: Any,
    ) -> Any:
        """Draw it on Matplotlib's axes, by default the current ones, and return the image. Collective.

        A vector shows its length, unless a `component` such as "x" is chosen. In 3D it shows the slice in a `plane`
        such as "z = 0.5", by default where it varies most. `options`, such as `vmin` and `cmap`, go to `imshow`.
        """
        _refuse_inside_block(self.space.comm)
        return draw(self.space, self.coefficients, self.at, ax, component, plane, colorbar, options)

    def __call__(self, points: Any) -> Array:
        """Values at points (n, dimension): (n,), with an axis more for each rank; NaN outside the field's cells.

        Collective, and each rank may pass its own points. In a user's callable, ranks may call it as they like.
        """
        comm, dimension = self.space.comm, self.space.mesh.dimension
        if comm.must_keep_silent and comm.can_ask(self):
            values = comm.ask(self, as_points(points, dimension))
        else:
            _refuse_inside_block(comm)
            with comm.together():
                points = as_points(points, dimension)
            values = self.answer(points)
        return values.reshape(-1, *[dimension] * max(self.space.ranks.values()))

    def answer(self, question: Array | None) -> Array:
        """(n, components) at this rank's points, if it has any. Collective."""
        mesh = self.space.mesh
        points = np.zeros((0, mesh.dimension)) if question is None else question
        return values_at(mesh, points, self.space.sizes > 0, self.in_cells)

    def offered(self) -> "Field":
        """Itself, made ready for use in callables. All ranks must call this, and not inside a `together` block."""
        self.space.comm.services.offer(self)
        return self

    def at_located(self, cells: Array, points: Array) -> Array:
        """At points that all ranks share. One rank gives the local cell of each, and the others -1. Collective."""
        mine = cells >= 0
        found = self.in_cells(cells[mine], points[mine])
        values = np.zeros((len(points), found.shape[1] + 1))
        values[mine, :-1], values[mine, -1] = found, 1
        values = self.space.comm.sum(values)
        values[values[:, -1] == 0] = np.nan
        return values[:, :-1] if any(self.space.ranks.values()) else values[:, 0]

    def __add__(self, other: "Field | float") -> "Field":
        """With a number, or a field on the same mesh; each cell takes the higher degree. Collective."""
        space, mesh = self.space, self.space.mesh
        if isinstance(other, Real):
            if any(space.ranks.values()):
                raise InputError("A number cannot be added to a vector field. Add lm.project(field.space, [a, b]).")
            values, cells = self.coefficients[: space.size].copy(), np.flatnonzero(space.sizes[: mesh.owned])
            values[space.offsets[cells]] += float(other) * np.sqrt(mesh.measure[cells])
            return self._derived(values, 1.0, float(other))
        if not isinstance(other, Field):
            return NotImplemented
        _refuse_inside_block(other.space.comm)
        _refuse_inside_block(space.comm)
        if other.space.mesh.catalogue.fingerprint != mesh.catalogue.fingerprint:
            raise InputError("The fields are on different meshes. Bring one to the other's: lm.project(a.space, b).")
        other = other.moved_to(mesh, space.basis)
        unlike = list(space.ranks.values()) != list(other.space.ranks.values())
        if unlike or space.comm.any((space.components != other.space.components).any()):
            raise InputError("The fields cannot be added. Both must be scalars, or both vectors, on the same cells.")
        if space.comm.any((other.space.degrees > space.degrees).any()):
            space = space.with_degrees(np.maximum(space.degrees, other.space.degrees))
        return Field(space, self.transferred(space).coefficients + other.transferred(space).coefficients).offered()

    def __mul__(self, factor: float) -> "Field":
        if isinstance(factor, Field):
            raise InputError("A product of fields is no field of their space. Multiply them in a kernel, or as arrays.")
        if not isinstance(factor, Real):
            return NotImplemented
        return self._derived(float(factor) * self.coefficients[: self.space.size], float(factor), 0.0)

    def _derived(self, coefficients: Array, factor: float, shift: float) -> "Field":
        """A multiple of this field plus a number. That needs no communication, so one rank alone may ask for it."""
        field, comm = Field(self.space, coefficients), self.space.comm
        if (number := comm.services.number_of(self)) is not None and not comm.must_keep_silent:
            # Python gives -1 and -2 the same hash, but not their bits.
            comm.services.offer(field, (number, *np.array([factor, shift]).view(np.uint32).tolist()))
        return field

    def __truediv__(self, divisor: float) -> "Field":
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "Field":
        return self * -1

    def __sub__(self, other: "Field | float") -> "Field":
        return self + -other

    def __rsub__(self, other: float) -> "Field":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        (mesh, ranks) = self.space.mesh, self.space.ranks
        kinds = ", ".join(f"{('scalar', 'vector', 'tensor')[rank]} {name}" for name, rank in ranks.items())
        return f"<Field: {kinds} on {mesh.catalogue.cell_count:,} cells in {mesh.dimension}D>"


class DeferredField(Field):
    """Its coefficients are computed when they are first read, by a function that must not communicate."""

    _compute: Callable[[], Array]

    def __init__(self, space: Space, compute: Callable[[], Array]) -> None:
        vars(self).update(space=space, _compute=compute)

    @cached_property
    def coefficients(self) -> Array:  # type: ignore[override]
        return vars(self).pop("_compute")()


def _refuse_inside_block(comm: Communicator) -> None:
    if comm.must_keep_silent:
        raise InputError(
            "A callable or kernel uses a Field that is spread over the ranks, and cannot reach the others from there. "
            "Beforehand, on all ranks of the field, take `u = u.gathered()`, and use that copy."
        )


def own_integral(field: Field) -> Array:
    """On this rank's cells: () or (components,). Only the first basis function has a mean, and it is constant."""
    space, (rank,) = field.space, field.space.ranks.values()
    cells = np.flatnonzero(space.sizes[: space.mesh.owned])
    first = field.coefficients[space.offsets[cells, None] + np.arange(space.mesh.dimension**rank)]
    total = np.sqrt(space.mesh.measure[cells]) @ first
    return total if rank else total[0]
