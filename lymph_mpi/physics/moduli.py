"""The elastic constants in each of the forms that people have them in."""

from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import VOIGT
from lymph_mpi.expressions.graph import ZERO
from lymph_mpi.kernels.algebra import Function, div, identity, transpose
from lymph_mpi.kernels.arguments import Cell, Side
from lymph_mpi.model.attenuation import Attenuation, Split
from lymph_mpi.model.parameters import Parameter
from lymph_mpi.physics.voigt import (
    ACROSS,
    ANTIPLANE,
    IN_PLANE,
    eigenvalues,
    full_tensor,
    matrix_function,
    symmetric_tensor,
)

_ENGINEERING = ("young", "poisson")
_OTHERS = ("lambda", "mu", "vp", "vs")
_ROUND_OFF = 1e-9  # of a stiffness matrix's largest entry, as in one that was rotated

ELASTIC_CONSTANTS = {
    "density": Parameter(valid="positive", only_in_time=True),
    "young": Parameter(None, valid="positive", replaces=(*_OTHERS, "stiffness")),
    "poisson": Parameter(None, replaces=(*_OTHERS, "stiffness")),
    "lambda": Parameter(None, replaces=("vp", *_ENGINEERING, "stiffness")),
    "mu": Parameter(None, valid="positive", replaces=("vs", *_ENGINEERING, "stiffness")),
    "vp": Parameter(None, valid="positive", replaces=("lambda", *_ENGINEERING, "stiffness")),
    "vs": Parameter(None, valid="positive", replaces=("mu", *_ENGINEERING, "stiffness")),
    "stiffness": Parameter(None, rank=VOIGT, replaces=(*_OTHERS, *_ENGINEERING)),
    "plane": Parameter(None, words=("strain", "stress", "antiplane")),
}


class Moduli(NamedTuple):
    """A stiffness at the points of a batch. `anisotropy` is the tensor that adds to that of Lamé's constants."""

    lame: Array
    mu: Array
    anisotropy: Array | None

    @classmethod
    def of(cls, cell: Cell, response: str = "") -> "Moduli":
        anisotropy = cell[f"{response}anisotropy"] if cell.has("anisotropy") else None
        return cls(cell[f"{response}lambda"], cell[f"{response}mu"], anisotropy)

    def stress(self, u: Function) -> Array:
        total = self.mu * (u.grad + transpose(u.grad)) + self.lame * div(u) * identity(u.grad)
        if self.anisotropy is not None:
            for component, direction in np.ndindex(u.grad.shape[:2]):
                total = total + self.anisotropy[:, :, component, direction] * u.grad[component, direction]
        return total

    def christoffel(self, normal: Array) -> Array:
        """The matrix whose eigenvalues are ρ c² for the plane waves along a normal."""
        matrix = self.mu * identity(normal) + (self.lame + self.mu) * normal[:, None] * normal
        if self.anisotropy is not None:
            matrix = matrix + (self.anisotropy * normal[:, None, None] * normal).sum(axis=(1, 3))
        return matrix

    def along(self, normal: Array) -> Array:
        """The modulus of the fastest wave along a normal. Without anisotropy it is λ + 2μ."""
        return self.lame + 2 * self.mu if self.anisotropy is None else eigenvalues(self.christoffel(normal))[-1]

    def impedance(self, side: Side) -> Array:
        """The matrix that gives the traction of a wave that leaves at right angles, from its velocity."""
        if self.anisotropy is not None:
            return matrix_function(np.sqrt, side.density * self.christoffel(side.normal))
        pressure = np.sqrt(side.density * self.along(side.normal))
        shear = np.sqrt(side.density * self.mu)
        return shear * identity(side.normal) + (pressure - shear) * side.normal[:, None] * side.normal


def density_of(given: dict[str, Any]) -> Any:
    """Without speeds and damping, nothing in a static case depends on it."""
    if "density" not in given and (given.keys() & {"vp", "vs"} or given["damping"] is not ZERO):
        raise InputError("'vp', 'vs' and 'damping' need a 'density'. Add it.")
    return given.get("density", 1.0)


def shear_modulus(given: dict[str, Any]) -> Any:
    """None if the constants do not tell it. Of an anisotropic solid, the mean over the planes of the axes."""
    if "stiffness" in given:
        shears = np.diag(given["stiffness"])[2 if len(given["stiffness"]) == 3 else 3 :]
        return shears.sum() / len(shears)
    if given.keys() >= {*_ENGINEERING}:
        return given["young"] / (2 + 2 * given["poisson"])
    return given["density"] * given["vs"] ** 2 if "vs" in given else given.get("mu")


def lame_constants(given: dict[str, Any]) -> dict[str, Any]:
    """`lambda` and `mu` as they act in the mesh's dimension, and `thin`, which is 1 in plane stress and else 0.

    Of an anisotropic solid they are a mere part of the stiffness, and `anisotropy` has the rest.
    """
    thin = given.get("plane") == "stress"
    if "plane" in given and len(given["x"]) == 3:
        raise InputError("'plane' is for a 2D mesh. Remove it.")
    density = density_of(given)
    mu = shear_modulus(given)
    if mu is None or not given.keys() & {"lambda", "vp", "poisson", "stiffness"}:
        raise InputError("a solid needs 'young' and 'poisson', 'lambda' and 'mu', or 'vp' and 'vs'. Add them.")
    if "stiffness" in given:
        lame = 0.0
    elif "poisson" in given:
        if "young" not in given:
            raise InputError("'poisson' needs 'young'. Add it.")
        lame = 2 * mu * given["poisson"] / (1 - (1 if thin else 2) * given["poisson"])
    else:
        lame = given["lambda"] if "lambda" in given else density * given["vp"] ** 2 - 2 * mu
        lame = 2 * lame * mu / (lame + 2 * mu) if thin else lame
    return {"thin": float(thin), "density": density, "mu": mu, "lambda": lame}


def anisotropy(given: dict[str, Any], mu: Any) -> dict[str, Any]:
    """The stiffness tensor less that of `mu`. In 2D also the matrix that gives the stress across the plane.

    `plane_only` is 1 where the stiffness says nothing of that direction.
    """
    dimension = len(given["x"])
    found = {"anisotropy": np.zeros((dimension,) * 4), "anisotropy_across": np.zeros((2, 2)), "plane_only": 0.0}
    if "stiffness" not in given:
        return found
    voigt = given["stiffness"]
    if dimension == 2 and len(voigt) == 6:
        if given.get("plane") == "stress":
            raise InputError("in plane stress, 'stiffness' is the sheet's own 3 by 3 matrix. Reduce it to that.")
        found["anisotropy_across"] = symmetric_tensor(voigt[ACROSS, IN_PLANE])
        voigt = voigt[np.ix_(IN_PLANE, IN_PLANE)]
    elif dimension == 2:
        found["plane_only"] = 1.0
    same = np.eye(dimension)
    isotropic = np.einsum("ik,jl->ijkl", same, same) + np.einsum("il,jk->ijkl", same, same)
    return found | {"anisotropy": full_tensor(voigt) - isotropic * mu}


def shear_split(given: dict[str, Any], attenuation: Attenuation) -> Split:
    if "stiffness" in given and "qp" in given and given["qp"] is not given.get("qs"):
        raise InputError("an anisotropic solid has one quality factor for all its waves. Give 'qs' alone.")
    return attenuation.split(given["qs"]) if "qs" in given else Split(1.0, 0.0)


def attenuated(given: dict[str, Any], constants: dict[str, Any], attenuation: Attenuation) -> dict[str, Any]:
    """The instant and the lossy moduli. Without `qp`, a change of volume loses no energy."""
    mu = constants["mu"]
    found: dict[str, Any] = {}
    for k, (response, share) in enumerate(zip(Split._fields, shear_split(given, attenuation), strict=True)):
        if "stiffness" in given:
            lame = 0.0
        elif "qp" in given:
            lame = (constants["lambda"] + 2 * mu) * attenuation.split(given["qp"])[k] - 2 * mu * share
        else:
            lame = (constants["lambda"] + 2 / 3 * mu) * (response == "instant") - 2 / 3 * mu * share
        found |= {f"{response} lambda": lame, f"{response} mu": mu * share}
        if "anisotropy" in constants:
            found[f"{response} anisotropy"] = constants["anisotropy"] * share
    return found


def check_constants(cell: Cell) -> None:
    if cell.has("poisson") and (wrong := (cell.poisson <= -1) | (cell.poisson > 0.5)).any():
        cell.refuse(wrong, "poisson must lie between -1 and 0.5, but does not")
    if cell.has("poisson") and (wrong := (cell.poisson == 0.5) & (cell.thin == 0)).any():
        cell.refuse(wrong, "Only plane stress allows poisson = 0.5. Take 0.4999 for the incompressible solid")
    if cell.dimension == 2 and (wrong := cell["lambda"] + cell.mu <= 0).any():
        cell.refuse(wrong, "lambda + mu must be positive, and so vp above vs, but is not")
    if cell.dimension == 3 and (wrong := 3 * cell["lambda"] + 2 * cell.mu <= 0).any():
        cell.refuse(wrong, "3 lambda + 2 mu must be positive, and so vp above 1.155 vs, but is not")


def check_stiffness(cell: Cell) -> None:
    if not cell.has("stiffness"):
        return
    voigt: Array = cell.stiffness
    negligible = _ROUND_OFF * np.abs(voigt).max(axis=(0, 1))
    if (wrong := np.abs(voigt - voigt.swapaxes(0, 1)) > negligible).any():
        cell.refuse(wrong, "The matrix stiffness is not symmetric")
    if (wrong := eigenvalues(voigt)[0] <= 0).any():
        cell.refuse(wrong, "The matrix stiffness must be positive definite, but is not")
    if cell.dimension == 2 and len(voigt) == 6:
        wrong = np.abs(voigt[np.ix_(IN_PLANE, ANTIPLANE)]) > negligible
        if wrong.any():
            cell.refuse(wrong, "The stiffness ties motion in the plane to that across it, which needs a 3D mesh,")
