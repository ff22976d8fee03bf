import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.case.statement import state_problem
from lymph_mpi.mesh.distributed.local import distribute
from lymph_mpi.problem.discretisation import Discretisation, Usage
from lymph_mpi.running.run import read_case

pytestmark = pytest.mark.mpi


class Watched(lm.Diffusion):
    """Unsymmetric on part of the mesh, and notes where its kernels run."""

    def __init__(self):
        self.cells, self.faces = set(), set()

    def stiffness(self, u, v, cell):
        self.cells.update(cell.cells.tolist())
        return super().stiffness(u, v, cell) + cell.reaction * u.grad[0] * v.value

    def interior(self, u, v, face):
        self.faces.update(face.faces.tolist())
        return super().interior(u, v, face) + face.plus.reaction * u.plus.value * v.minus.value


def discretised(comm, material, mesh=None, degrees=None):
    model = Watched()
    case = read_case(comm, {"model": model, "material": [material], "boundary": [{"on": "left", "kind": "dirichlet"}]})
    mesh = mesh or distribute(comm, lambda: lm.agglomerate(lm.voronoi_mesh(150), 40))
    degrees = np.full(mesh.owned, 3) if degrees is None else degrees
    return Discretisation(state_problem(case, mesh.catalogue, 2), mesh, degrees, Usage(degrees_vary=True)), model


@pytest.mark.parametrize(
    "material",
    [{"diffusivity": 2}, {"diffusivity": "1 + exp(x*y)"}, {"diffusivity": 1, "reaction": "where(x > 0.7, 3, 0)"}],
)
def test_partial_reassembly_equals_a_full_one(comm, material):
    updated, _ = discretised(comm, material)
    mesh, random = updated.mesh, np.random.default_rng(1)
    updated.matrices("stiffness", "mass")
    for _ in range(6):
        moves = random.choice([-1, 0, 0, 1], 40)[mesh.numbers[: mesh.owned]]
        degrees = np.clip(updated.space.degrees[: mesh.owned] + moves, 1, 5)
        updated = updated.with_degrees(degrees)
        fresh, _ = discretised(comm, material, mesh, degrees)
        for partial, full in zip(
            updated.matrices("stiffness", "mass"), fresh.matrices("stiffness", "mass"), strict=True
        ):
            partial, full = partial.to_scipy(), full.to_scipy()
            assert abs(partial - full).max() <= 1e-11 * abs(full).max()


def test_only_changed_cells_and_their_faces_are_touched(comm):
    discretisation, model = discretised(comm, {"diffusivity": 2})
    mesh = discretisation.mesh
    discretisation.matrices("stiffness")
    model.cells.clear()
    model.faces.clear()
    raised, lowered = mesh.numbers == 7, mesh.numbers == 23
    discretisation.with_degrees((3 + raised - lowered.astype(int))[: mesh.owned]).matrices("stiffness")
    assert model.cells == set(np.flatnonzero(raised[: mesh.owned]))  # the lowered cell's block is cut from the old one
    assert model.faces == set(np.flatnonzero((raised | lowered)[mesh.face_cells].any(axis=1)))
