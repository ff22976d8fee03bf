"""SH waves, for the displacement u across a 2D mesh:  ρ (ü + 2ζ u̇ + ζ² u) - ∇·(μ ∇u - moment) = source."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.algebra import Function, Pair, average, dot, interior_penalty, jump
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.derived import Derived
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.wave_medium import MATCHED, MATCHED_LAYER, OPEN_SIDES, WaveMedium
from lymph_mpi.physics.elastic import Elastic
from lymph_mpi.physics.moduli import check_stiffness, density_of, shear_modulus, shear_split
from lymph_mpi.physics.voigt import ANTIPLANE, eigenvalues


def _stress(u: Function, cell: Cell) -> Array:
    """Its components xz and yz."""
    return dot(cell.rigidity, u.grad) - cell.moment


def _modulus(side: Side, response: str = "") -> Array:
    """The shear modulus along the normal."""
    return dot(dot(side[f"{response}rigidity"], side.normal), side.normal)


def _impedance(face: Side) -> Array:
    return np.sqrt(face.density * _modulus(face))


class Antiplane(WaveMedium[Function]):
    qualities = ("qs",)
    parameters = {
        **Elastic.parameters,
        "source": Parameter(0, load=True),
        "moment": Parameter(0, rank=1, load=True),
    }
    conditions = {
        "dirichlet": Condition({"u": (0,)}, essential=True),
        "neumann": Condition({"u": (0,)}),
        "absorbing": Condition({"u_t": (0,)}, from_exact=False),
        MATCHED: MATCHED_LAYER,
    }

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        if len(given["x"]) == 3:
            raise InputError("'plane' is for a 2D mesh. Remove it.")
        if given.get("plane") != "antiplane":
            raise InputError('it moves in the plane, and others move across it. Give plane = "antiplane" to all.')
        found = {"density": density_of(given)}
        if "stiffness" in given:
            if len(given["stiffness"]) != 6:
                raise InputError("a 3 by 3 'stiffness' says nothing of motion across the plane. Give all 6 by 6.")
            found["rigidity"] = given["stiffness"][np.ix_(ANTIPLANE, ANTIPLANE)]
        elif (mu := shear_modulus(given)) is not None:
            found |= {"mu": mu, "rigidity": np.eye(2) * mu}
        else:
            raise InputError("SH waves need 'vs', 'mu', or 'young' and 'poisson'. Add one.")
        if self.attenuation:
            for response, share in shear_split(given, self.attenuation)._asdict().items():
                found[f"{response} rigidity"] = found["rigidity"] * share
        return found

    def derived_fields(self, dimension: int) -> Mapping[str, Derived]:
        return {
            "stress": Derived(_stress, 1),
            "strain": Derived(lambda u, cell: u.grad / 2, 1),
            "von_mises": Derived(lambda u, cell: 3**0.5 * _stress(u, cell), 1, norm=True),
        }

    def check(self, cell: Cell) -> None:
        check_stiffness(cell)
        self.check_quality(cell)

    def is_laplacian(self, given: Mapping[str, Any]) -> bool:
        return given["rigidity"].is_isotropic

    def fastest_speed(self, cell: Cell) -> Array:
        return np.sqrt(eigenvalues(cell.rigidity)[-1] / cell.density)

    def face_weight(self, side: Side) -> Array:
        return _modulus(side, self.whole_response)

    def _flux(self, u: Function, cell: Cell) -> Array:
        return dot(cell[f"{self.response}rigidity"], u.grad)

    def mass(self, u: Function, v: Function, cell: Cell) -> Array:
        return cell.density * u.value * v.value

    def damping(self, u: Function, v: Function, cell: Cell) -> Array:
        return 2 * cell.density * cell.damping * u.value * v.value

    def stiffness(self, u: Function, v: Function, cell: Cell) -> Array:
        work = dot(self._flux(u, cell), v.grad)
        return work if self.lossy else work + cell.density * cell.damping**2 * u.value * v.value

    def interior(self, u: Pair[Function], v: Pair[Function], face: Face) -> Array:
        k = self.face_weights(face)

        def flux(w: Pair[Function]) -> Array:
            return dot(average(Pair(self._flux(w.plus, face.plus), self._flux(w.minus, face.minus)), k), face.normal)

        own = Pair(_modulus(face.plus, self.response), _modulus(face.minus, self.response))
        return interior_penalty(flux(u), jump(u), flux(v), jump(v), face.weighted_penalty(k, own))

    def boundary(self, u: Function, v: Function, face: Side) -> Array | None:
        if not face.essential:
            return None
        flux_u = dot(self._flux(u, face), face.normal)
        flux_v = dot(self._flux(v, face), face.normal)
        return interior_penalty(flux_u, u.value, flux_v, v.value, face.penalty * _modulus(face, self.response))

    def boundary_damping(self, u: Function, v: Function, face: Side) -> Array | None:
        return _impedance(face) * u.value * v.value if face.kind in OPEN_SIDES else None

    def load(self, v: Function, cell: Cell) -> Array:
        return cell.source * v.value + dot(cell.moment, v.grad)

    def interior_load(self, v: Pair[Function], face: Face) -> Array:
        return -dot(average(Pair(face.plus.moment, face.minus.moment), self.face_weights(face)), face.normal) * jump(v)

    def boundary_load(self, v: Function, face: Side) -> Array | None:
        if face.essential:
            penalty = face.penalty * _modulus(face, self.response)
            held = face.value * (penalty * v.value - dot(self._flux(v, face), face.normal))
            return held if self.lossy else held - dot(face.moment, face.normal) * v.value
        if self.lossy:
            return None
        if face.kind == "absorbing":
            return 2 * _impedance(face) * face.value * v.value
        return face.value * v.value if face.kind == "neumann" else None
