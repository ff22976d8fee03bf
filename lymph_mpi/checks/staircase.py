"""Warn of conditions whose effect goes with the area of a surface that is made of voxels."""

import numpy as np

from lymph_mpi.checks.places import name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.expressions.variables import Normal
from lymph_mpi.kernels.materials import Values
from lymph_mpi.mesh.voxels.lattice import STAIRCASE
from lymph_mpi.problem.discretisation import Discretisation


def _goes_with_area(table: Values) -> bool:
    """A flux that is written with the normal is right on the steps too, and so is a given value."""
    if "kind" not in table:
        return False
    kinds = [kind for key, kind in table.items() if key.partition(".")[0] == "kind"]
    parameters = [table[key] for key in table["condition parameters"] if key in table]
    values = [table[key] for key in table["loads"] if key.partition("_")[0] == "value"]
    is_natural = not table["essential"] or table["kind"] == "mixed"
    fluxes = [data for data in values if is_natural and not any(isinstance(name, Normal) for name in data.names)]
    return "absorbing" in kinds or any(not data.is_zero for data in (*parameters, *fluxes))


def check_staircase(discretisation: Discretisation) -> None:
    """Collective."""
    mesh = discretisation.mesh
    codes = [code for group in mesh.catalogue.boundaries if group.name == STAIRCASE for code in group.codes]
    if not codes:
        return
    materials = discretisation.binding.materials
    acts = np.array([_goes_with_area(table) for table in materials.tables], dtype=bool)[materials.of_boundary]
    sides = mesh.boundary_sides[acts & np.isin(mesh.cells["boundary"].values[mesh.boundary_sides], codes)]
    message = None
    for point in mesh.geometry.side_midpoints(sides[:1]):
        measure, usual, most = ("length", 1.27, 1.41) if mesh.dimension == 2 else ("area", 1.5, 1.73)
        message = (
            f"A flux or a Robin condition acts on the staircase of the voxels, as near {name_of(point)}. However small "
            f"they are, it has about {usual} and up to {most} times the {measure} of the smooth surface, and lets that "
            "much more through. Divide the value and the coefficient by that factor, or use a smooth mesh."
        )
    discretisation.doubts.warn(Kind.INACCURATE, STAIRCASE, message)
