"""What the forms of a bound problem depend on. It is found once, and is the same on all ranks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.kernels.materials import Dependence
from lymph_mpi.problem.algebraic import Algebraic, algebraic_of
from lymph_mpi.problem.fluxes import fluxes_in
from lymph_mpi.problem.problem import Problem
from lymph_mpi.problem.validation import check_parameters
from lymph_mpi.space.field import Field


class Traits(NamedTuple):
    has_changing_coefficients: bool  # some depend on time or on the solution
    dependence: Dependence  # of the linear terms
    has_rates_in_time: bool
    has_state_sources: bool
    may_be_indefinite: bool  # by the problem's nature
    has_fluxes_in_rates: bool
    algebraic: Algebraic

    @property
    def dependence_in_steps(self) -> Dependence:
        """Once the species without capacity have been solved for."""
        return Dependence.NONE if self.algebraic.freeze_coefficients else self.dependence


def traits_of(problem: Problem, assembler: Assembler, forms: Mapping[str, Form]) -> Traits:
    """It also refuses parameters that are out of their range. Collective."""
    tables = assembler.materials.tables
    model, comm = problem.model, assembler.space.comm
    changing = [value for table in tables for value in problem.changing_in(table)]
    rates = [
        table[key]
        for table in tables
        for key, parameter in problem.media[table["medium"]].parameters.items()
        if parameter.uses_solution and key in table
    ]
    sources = [table[model.sources[name]] for table in tables for name in model.local_fields if name in model.sources]
    flags = [
        bool(changing or fluxes_in(rates)),
        bool(fluxes_in(rates)),
        any(table[key].fields for table in tables for key in table["loads"]),
        any("t" in rate.names for rate in rates) or any(value.changes and not value.fields for value in changing),
        any(not source.is_zero for source in sources),
    ]
    changes, has_fluxes, data_use_solution, in_time, has_sources = (comm.max(np.array(flags, dtype=float)) > 0).tolist()
    indefinite = check_parameters(problem, assembler, Instant(problem.span[0]))
    dependence = _read_by_matrices(problem, assembler, forms) if changes else Dependence.NONE
    dependence = Dependence.SOLUTION if data_use_solution else dependence
    algebraic = algebraic_of(problem, tables, comm)
    return Traits(changes, dependence, in_time, has_sources, indefinite, has_fluxes, algebraic)


def _read_by_matrices(problem: Problem, assembler: Assembler, forms: Mapping[str, Form]) -> Dependence:
    """By calling the kernels on one cell of each material with its faces, and on one face of each condition."""
    space, materials = assembler.space, assembler.materials
    cells, boundary = np.zeros(space.mesh.count, dtype=bool), np.zeros(len(materials.of_boundary), dtype=bool)
    cells[np.unique(materials.of_cell, return_index=True)[1]] = True
    boundary[np.unique(materials.of_boundary, return_index=True)[1]] = True
    where = assembler.select(cells, boundary=boundary)
    whole = space.with_fields([dict.fromkeys((*problem.model.fields, *problem.model.local_fields), 0)])
    with assembler.visiting(Instant(problem.span[0], (Field(whole, np.zeros(whole.offsets[-1])),))) as reads:
        for form in (forms["stiffness"], forms["mass"]):
            for kind, batches in where._asdict().items():
                for batch in batches if getattr(form, kind) else ():
                    form.coefficients(kind, batch, space, 2)
    return Dependence(space.comm.max(int(reads.dependence)))
