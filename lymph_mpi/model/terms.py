"""The linear terms of a model's weak form."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.algebra import Function, Pair, inner
from lymph_mpi.kernels.arguments import Cell, Face, Side

if TYPE_CHECKING:
    import typing_extensions

    Unknown = typing_extensions.TypeVar("Unknown", default=Function)
else:
    Unknown = TypeVar("Unknown")

Term: TypeAlias = Array | Mapping[str, Array | None] | None


def each(functions: Any) -> tuple[Function, ...]:
    """A kernel's argument as a tuple, whether the medium has one field or several."""
    return functions if isinstance(functions, tuple) else (functions,)


class LinearTerms(Generic[Unknown]):
    """Kernels give integrands, and None adds nothing. With several fields, u and v are tuples of functions.

    A kernel may then return its terms as a dict by field, which tells the error norms apart.
    """

    def mass(self, u: Unknown, v: Unknown, cell: Cell) -> Term:
        terms = [inner(trial.value, test.value) for trial, test in zip(each(u), each(v), strict=True)]
        return sum(terms[1:], terms[0])

    def stiffness(self, u: Unknown, v: Unknown, cell: Cell) -> Term:
        """Its terms on interior and boundary faces are `interior` and `boundary`."""

    def interior(self, u: Pair[Unknown], v: Pair[Unknown], face: Face) -> Term:
        """u and v have a function on each side."""

    def boundary(self, u: Unknown, v: Unknown, face: Side) -> Term:
        """`face.kind` is the boundary condition."""

    def damping(self, u: Unknown, v: Unknown, cell: Cell) -> Term:
        """It acts on the first time derivative. Its terms on faces are `interior_damping` and `boundary_damping`."""

    def interior_damping(self, u: Pair[Unknown], v: Pair[Unknown], face: Face) -> Term:
        """See `damping`."""

    def boundary_damping(self, u: Unknown, v: Unknown, face: Side) -> Term:
        """See `damping`."""

    def load(self, v: Unknown, cell: Cell) -> Term:
        if not cell.has("source"):
            raise InputError(
                f"The model {type(self).__name__} has no method `load`, and no parameter 'source' for the default one. "
                'Add "source": Parameter(0, load=True) to its parameters, or define `load`, which may return None.'
            )
        return inner(cell.source, each(v)[0].value)

    def interior_load(self, v: Pair[Unknown], face: Face) -> Term:
        """For loads that act on derivatives of v."""

    def boundary_load(self, v: Unknown, face: Side) -> Term:
        """`face.value` is the boundary value."""
