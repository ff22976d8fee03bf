"""A current in a magnetic field:  -∇·(μ∇u + hall R∇u) = source,  where R turns a vector by a right angle.

    mpirun -n 2 python hall_effect.py FOLDER

It finds the current through a square plate with a unit voltage between two sides, which is √(μ² + hall²).
"""

import sys

import numpy as np

import lymph_mpi as lm


def turned(w: lm.Function, where: lm.Cell) -> np.ndarray:
    return where.hall * np.stack([-w.grad[1], w.grad[0]])


def across(w: lm.Function, side: lm.Side, normal: np.ndarray) -> np.ndarray:
    return lm.dot(turned(w, side), normal)


class HallEffect(lm.Diffusion):
    parameters = {**lm.Diffusion.parameters, "hall": lm.Parameter(0)}

    def stiffness(self, u: lm.Function, v: lm.Function, cell: lm.Cell) -> np.ndarray:
        return super().stiffness(u, v, cell) + lm.dot(turned(u, cell), v.grad)

    def interior(self, u: lm.Pair[lm.Function], v: lm.Pair[lm.Function], face: lm.Face) -> np.ndarray:
        n = face.normal
        k = lm.Pair(lm.dot(lm.dot(face.plus.diffusivity, n), n), lm.dot(lm.dot(face.minus.diffusivity, n), n))

        def flux(w: lm.Pair[lm.Function]) -> np.ndarray:
            return lm.average(lm.Pair(across(w.plus, face.plus, n), across(w.minus, face.minus, n)), k)

        return super().interior(u, v, face) - flux(u) * lm.jump(v) + flux(v) * lm.jump(u)

    def boundary(self, u: lm.Function, v: lm.Function, face: lm.Side) -> np.ndarray | None:
        plain = super().boundary(u, v, face)
        if plain is None or face.kind != "dirichlet":
            return plain
        return plain - across(u, face, face.normal) * v.value + across(v, face, face.normal) * u.value

    def boundary_load(self, v: lm.Function, face: lm.Side) -> np.ndarray:
        plain = super().boundary_load(v, face)
        return plain + across(v, face, face.normal) * face.value if face.kind == "dirichlet" else plain


CASE = {
    "model": HallEffect,
    "mesh": {"voronoi": 200},
    "material": [{"diffusivity": 1, "hall": 0.5}],
    "boundary": [{"on": "left", "kind": "dirichlet", "value": 1}, {"on": "right", "kind": "dirichlet", "value": 0}],
    "adapt": {"max_degree": 6},
    "measure": [{"name": "current", "flux": "u", "on": "left"}],
}

if __name__ == "__main__":
    summary = lm.run(CASE, sys.argv[1] if sys.argv[1:] else "hall-effect", overwrite=True).summary
    if lm.rank() == 0:
        print(f"The current is {summary['measures']['current']:.4f}, with {summary['unknowns']} unknowns.")
