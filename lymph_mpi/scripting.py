"""The assembler and the solver for scripts that work below the level of a case. Every function is collective."""

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.case.mesh_source import MeshSource
from lymph_mpi.case.section import Section
from lymph_mpi.case.settings import read_method
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import read_coefficient
from lymph_mpi.kernels.algebra import inner, rank_of
from lymph_mpi.kernels.face_batches import refuse_taken
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.kernels.materials import Materials
from lymph_mpi.kernels.restriction import Names, restricted
from lymph_mpi.keys import keys_of
from lymph_mpi.mesh.distributed.symbols import mesh_symbols
from lymph_mpi.mesh.formats.through_meshio.library import is_meshio_mesh
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.agreement import require_same
from lymph_mpi.parallel.groups import group_of
from lymph_mpi.parallel.startup import whole_job
from lymph_mpi.running.discretising import cell_degrees
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.settings import SolverSettings
from lymph_mpi.space.field import Field
from lymph_mpi.space.known import with_known_fields
from lymph_mpi.space.method import Method
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.steady import solve_once

if TYPE_CHECKING:
    import meshio


def rank() -> int:
    """This process's number in the whole job, for printing and saving on rank 0 only."""
    mpi = whole_job()
    return 0 if mpi is None else mpi.Get_rank()


def function_space(
    mesh: "Mesh | meshio.Mesh | str | PathLike[str]", degree: Any, *, vector: bool = False, comm: Any = None
) -> Space:
    """Share out a mesh or a mesh file among the ranks. `degree` is a number, a formula or a callable.

    `comm` is an mpi4py communicator, by default that of all ranks. All that is built on the space involves only these.
    """
    comm = group_of(comm)
    require_same(comm, mesh=mesh, degree=degree, vector=vector)
    with comm.together():
        source = MeshSource(mesh if isinstance(mesh, Mesh) or is_meshio_mesh(mesh) else {"file": mesh}, Path(), {})
    local, degree = source.load(comm), with_known_fields(degree)
    with comm.together():
        degrees = cell_degrees(local, degree, mesh_symbols(local.catalogue))
    degrees = local.with_ghosts({"degree": degrees})["degree"]
    with comm.together():
        return Space(local, degrees, [{"u": int(vector)}])


def _within(space: Space, field: Field) -> Field | None:
    """The field on the space's own mesh, if its basis can hold it there."""
    if field.space.mesh.catalogue.fingerprint != space.mesh.catalogue.fingerprint:
        return None
    field = field.moved_to(space.mesh, space.basis)
    misfit = (field.space.degrees > space.degrees) | ((field.space.sizes == 0) & (space.sizes > 0))
    return None if space.comm.any(misfit.any()) else field


def _assembler(
    space: Space, data: Mapping[str, Any] | None, method: Mapping[str, Any]
) -> tuple[Assembler, dict[str, Field]]:
    given = {name: value for name, value in (data or {}).items() if isinstance(value, Field)}
    fields = {name: own for name, field in given.items() if (own := _within(space, field))}
    rest = with_known_fields({name: value for name, value in (data or {}).items() if name not in fields})
    with space.comm.together():
        refuse_taken(data or {})
        dimension = space.mesh.dimension
        symbols = mesh_symbols(space.mesh.catalogue)
        values = {
            n: v if n in given else read_coefficient(n, v, symbols, (0, 1, 2), dimension) for n, v in rest.items()
        }
        chosen = read_method(Section("", method, keys_of(Method), {}), dimension)
    return Assembler(space, Materials.uniform(space.mesh, values), chosen), fields


def assemble_matrix(
    space: Space,
    cell: Kernel | None = None,
    interior: Kernel | None = None,
    boundary: Kernel | None = None,
    *,
    data: Mapping[str, Any] | None = None,
    regions: Names = "all",
    on: Names = "all",
    **method: Any,
) -> BlockMatrix:
    """Kernels take (u, v, batch), and read `data` (numbers, formulas, callables or fields) from the batch by name.

    `regions` keeps the kernels to those cells, the faces between two of them, and their boundary faces, and `on` keeps
    the boundary kernel to those boundaries. `method` takes the keys of [space] other than the degree.
    """
    assembler, fields = _assembler(space, data, method)
    return assembler.matrix(restricted(Form(cell, interior, boundary), space, regions, on), fields=fields)


def assemble_vector(
    space: Space,
    cell: Kernel | None = None,
    interior: Kernel | None = None,
    boundary: Kernel | None = None,
    *,
    data: Mapping[str, Any] | None = None,
    regions: Names = "all",
    on: Names = "all",
    **method: Any,
) -> Array:
    """This rank's entries. Kernels take (v, batch)."""
    assembler, fields = _assembler(space, data, method)
    return assembler.vector(restricted(Form(cell, interior, boundary), space, regions, on), fields=fields)


def integrate(
    space: Space,
    cell: Kernel | None = None,
    interior: Kernel | None = None,
    boundary: Kernel | None = None,
    *,
    data: Mapping[str, Any] | None = None,
    regions: Names = "all",
    on: Names = "all",
    **method: Any,
) -> float:
    """The sum over all ranks. Kernels take (batch)."""
    assembler, fields = _assembler(space, data, {"extra_points": 3, **method})
    cell, interior, boundary = (kernel and partial(_scalar, kernel) for kernel in (cell, interior, boundary))
    form = restricted(Form(cell, interior, boundary), space, regions, on)
    return float(space.comm.sum(assembler.integrals(form, fields=fields).sum()))


def _scalar(kernel: Kernel, batch: Any) -> Any:
    values = kernel(batch)
    if rank_of(values):
        raise InputError("The kernel of an integral must return one number per point. Take one component at a time.")
    return values


def project(space: Space, value: float | str | Field | Callable[..., Any] | list[Any], **method: Any) -> Field:
    """The L² projection of a number, a formula, a callable, or a field on any mesh that covers the space's."""

    def kernel(v: Any, cell: Any) -> Any:
        values = cell.f.value if isinstance(value, Field) else cell.f
        if rank_of(values) != rank_of(v.value):
            raise InputError("The value does not fit the space. Give one for a scalar space, and a list for a vector.")
        return inner(values, v.value)

    return Field(space, assemble_vector(space, kernel, data={"f": value}, **method)).offered()


def solve(matrix: BlockMatrix, vector: Array, *, definite: bool = True, **solver: Any) -> Field:
    """`solver` takes `linear`, `rtol` and `backend`. With `definite`, a symmetric matrix must be positive definite."""
    space = matrix.space
    with space.comm.together():
        settings = Section("", solver, ("linear", "rtol", "backend"), {}).settings(SolverSettings)
        if np.shape(vector) != (space.size,) or not np.isfinite(vector).all():
            raise InputError(
                "The vector is not finite, or is not of the matrix's space. Use assemble_vector on that space."
            )
    with closing(LinearAlgebra(space.comm, settings)) as algebra:
        return Field(space, solve_once(algebra, matrix, np.asarray(vector, dtype=float), definite)).offered()
