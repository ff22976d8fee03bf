"""Linear elastodynamics:  ρ ü + 2ρζ u̇ + ρζ² u - ∇·S(u) = source - ∇·moment."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.algebra import (
    Function,
    Pair,
    average,
    div,
    dot,
    identity,
    inner,
    interior_penalty,
    jump,
    rank_of,
    transpose,
)
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.model.derived import Derived
from lymph_mpi.model.model import Fineness
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.wave_medium import MATCHED, MATCHED_LAYER, OPEN_SIDES, QUALITY, WaveMedium
from lymph_mpi.physics.moduli import (
    ELASTIC_CONSTANTS,
    Moduli,
    anisotropy,
    attenuated,
    check_constants,
    check_stiffness,
    lame_constants,
)
from lymph_mpi.physics.stresses import acting_moment, solid_fields

_BULK_GAIN = 0.02  # of the lossy μ: published models put the loss of volume changes at zero, to within this


def squeeze(u: Function | Array, side: Side) -> Array:
    """The part of the outward displacement that the excess acts on. One number is that component already."""
    reduced = side.reduced_along_face(u)
    return dot(reduced, side.normal) if rank_of(reduced) else reduced


def normal_part(a: Array, face: Side | Face) -> Array:
    return dot(a, face.normal) * face.normal


def fixed_part(a: Array, face: Side) -> Array:
    """What an essential condition holds of a displacement. On a roller, one number is its normal component."""
    if face.kind == "dirichlet":
        return a
    return normal_part(a, face) if rank_of(a) else a * face.normal


def _is_stacey(face: Side) -> bool:
    return face.kind == "absorbing" and face.condition == "stacey"


class Elastic(WaveMedium[Function]):
    fields = {"u": 1}
    parameters = {
        **ELASTIC_CONSTANTS,
        "qp": QUALITY,
        "qs": QUALITY,
        "damping": Parameter(0, valid="non-negative"),
        "source": Parameter(0, rank=1, load=True),
        "moment": Parameter(0, rank=2, load=True),
    }
    conditions = {
        "dirichlet": Condition({"u": (1,)}, essential=True),
        "neumann": Condition({"u": (1,)}),
        "roller": Condition({"u": (1, 0), "traction": (1,)}, essential=True, slides=True),
        "absorbing": Condition({"u_t": (1,)}, choices={"condition": ("dashpot", "stacey")}, from_exact=False),
        MATCHED: MATCHED_LAYER,
    }

    def __init__(self, attenuation: Attenuation | None = None, anisotropic: bool = False) -> None:
        """Materials share batches, so if any is `anisotropic`, all carry a tensor."""
        super().__init__(attenuation)
        self.anisotropic = anisotropic

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        constants = lame_constants(given)
        if self.anisotropic:
            constants |= anisotropy(given, constants["mu"])
        if self.attenuation:
            constants |= attenuated(given, constants, self.attenuation)
        return constants | acting_moment(given["moment"], constants)

    def derived_fields(self, dimension: int) -> Mapping[str, Derived]:
        return solid_fields(dimension, lambda u: u, lambda u, cell: 0.0)

    def check(self, cell: Cell) -> None:
        check_stiffness(cell)
        check_constants(cell)
        self.check_quality(cell)

    def weak_spots(self, cell: Cell, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
        yield (
            (fineness.degree == 1) & (cell["lambda"] > 20 * cell.mu),
            "At degree 1 a nearly incompressible solid comes out too stiff",
            'Use space.degree = 2 or more, and space.penalty = "auto".',
        )
        if self.attenuation:
            yield (
                cell["lossy lambda"] + (2 / cell.dimension + _BULK_GAIN) * cell["lossy mu"] < 0,
                "qp is so far above qs that a change of volume gains energy, which can make the solution grow",
                "Keep qp below 0.75 (vp/vs)² qs, or leave it out.",
            )

    def destabilises(self, face: Side) -> bool:
        if not _is_stacey(face):
            return False
        if face.has("stiffness"):
            raise InputError('Stacey\'s condition is for isotropic solids. Use condition = "dashpot" or kind = "pml".')
        return bool((face["lambda"] > 2 * face.mu).any())  # vp above 2 vs

    # The stiffness.

    def moduli(self, cell: Cell) -> Moduli:
        return Moduli.of(cell, self.response)

    def traction(self, u: Function, side: Side, normal: Array) -> Array:
        return dot(self.moduli(side).stress(u), normal)

    def face_weight(self, side: Side) -> Array:
        """The lossy part shares the weights of the whole. With its own, the two would not be consistent together."""
        return Moduli.of(side, self.whole_response).along(side.normal)

    def excess(self, side: Side) -> Array:
        """The part of λ beyond 4μ. Penalising whole jumps with it would lock a nearly incompressible solid.

        It acts only on the normal jump, reduced by one degree, which is all that the divergence sees.
        """
        lame, mu, _ = Moduli.of(side, self.whole_response)
        excess = np.maximum(lame - 4 * mu, 0)
        return excess * np.maximum(side["lossy lambda"], 0) / np.maximum(lame, mu) if self.lossy else excess

    def penalised(self, side: Side) -> Array:
        """The modulus that acts on the whole jump."""
        return self.moduli(side).along(side.normal) - self.excess(side)

    def fastest_speed(self, cell: Cell) -> Array:
        moduli = Moduli.of(cell)
        along_axes = [moduli.along(axis) for axis in identity(cell.x)]
        return np.sqrt(np.max(along_axes, axis=0) / cell.density)

    # What a solution misses.

    def strain_energy(self, u: Function, cell: Cell, least_strain: float) -> Array:
        floor = cell.mu * dot(u.value, u.value) * (least_strain / cell.diameter) ** 2
        return inner(self.moduli(cell).stress(u), u.grad) + floor

    def missed_between(self, u: Pair[Function], face: Face, reach: Array) -> Array:
        """A stress that is taken as level over a length `reach` leaves a jump, and misses a twelfth of its square."""
        k, n = self.face_weights(face), face.normal
        gap = self.traction(u.plus, face.plus, n) - self.traction(u.minus, face.minus, n)
        gap = gap - dot(face.plus.moment - face.minus.moment, n)
        penalty = face.weighted_penalty(k, Pair(self.penalised(face.plus), self.penalised(face.minus)))
        return penalty * dot(jump(u), jump(u)) + reach / 12 * dot(gap, gap) / np.maximum(*k)

    def missed_on_boundary(self, u: Function, face: Side) -> Array | None:
        if not face.essential:
            return None
        gap = fixed_part(u.value, face) - fixed_part(face.value, face)
        return face.penalty * self.penalised(face) * dot(gap, gap)

    # The kernels.

    def mass(self, u: Function, v: Function, cell: Cell) -> Array:
        return cell.density * dot(u.value, v.value)

    def damping(self, u: Function, v: Function, cell: Cell) -> Array:
        return 2 * cell.density * cell.damping * dot(u.value, v.value)

    def stiffness(self, u: Function, v: Function, cell: Cell) -> Array:
        work = inner(self.moduli(cell).stress(u), v.grad)
        return work if self.lossy else work + cell.density * cell.damping**2 * dot(u.value, v.value)

    def interior(self, u: Pair[Function], v: Pair[Function], face: Face) -> Array:
        k, n = self.face_weights(face), face.normal

        def flux(w: Pair[Function]) -> Array:
            return average(Pair(self.traction(w.plus, face.plus, n), self.traction(w.minus, face.minus, n)), k)

        extra = Pair(self.excess(face.plus), self.excess(face.minus))
        is_split = extra.plus.any() or extra.minus.any()
        usual = Pair(self.penalised(face.plus), self.penalised(face.minus)) if is_split or self.lossy else None
        terms = interior_penalty(flux(u), jump(u), flux(v), jump(v), face.weighted_penalty(k, usual))
        if not is_split:
            return terms
        gap_u, gap_v = (squeeze(w.plus, face.plus) + squeeze(w.minus, face.minus) for w in (u, v))
        return terms + face.weighted_penalty(k, extra) * gap_u * gap_v

    def boundary(self, u: Function, v: Function, face: Side) -> Array | None:
        n = face.normal
        if face.essential:
            held_u, held_v, extra = fixed_part(u.value, face), fixed_part(v.value, face), self.excess(face)
            usual = face.penalty * self.penalised(face)
            terms = interior_penalty(self.traction(u, face, n), held_u, self.traction(v, face, n), held_v, usual)
            return terms + face.penalty * extra * squeeze(u, face) * squeeze(v, face) if extra.any() else terms
        if _is_stacey(face) and not self.lossy:
            kappa = 2 * face.mu - np.sqrt(face.mu * (face["lambda"] + 2 * face.mu))
            slope_of_normal = dot(transpose(u.grad), n)
            along = slope_of_normal - normal_part(slope_of_normal, face)
            return kappa * ((div(u) - dot(slope_of_normal, n)) * dot(v.value, n) - dot(along, v.value))
        return None

    def boundary_damping(self, u: Function, v: Function, face: Side) -> Array | None:
        return dot(dot(Moduli.of(face).impedance(face), u.value), v.value) if face.kind in OPEN_SIDES else None

    def load(self, v: Function, cell: Cell) -> Array:
        return dot(cell.source, v.value) + inner(cell.moment, v.grad)

    def interior_load(self, v: Pair[Function], face: Face) -> Array:
        moment = average(Pair(face.plus.moment, face.minus.moment), self.face_weights(face))
        return -dot(dot(moment, face.normal), jump(v))

    def boundary_load(self, v: Function, face: Side) -> Array | None:
        if face.essential:
            return self._held_load(v, face)
        if self.lossy:
            return None
        if face.kind == "absorbing":
            return 2 * dot(dot(Moduli.of(face).impedance(face), face.value), v.value)
        return dot(face.value, v.value) if face.kind == "neumann" else None

    def _held_load(self, v: Function, face: Side) -> Array:
        held, extra = fixed_part(v.value, face), self.excess(face)
        usual = face.penalty * self.penalised(face)
        terms = dot(fixed_part(face.value, face), usual * held - self.traction(v, face, face.normal))
        if extra.any():
            terms = terms + face.penalty * extra * squeeze(face.value, face) * squeeze(v, face)
        if self.lossy:
            return terms
        terms = terms - dot(dot(face.moment, face.normal), held)
        return terms + dot(face.value_traction, v.value - held) if face.kind == "roller" else terms

    def boundary_data(self, u: Mapping[str, Array], flux: Mapping[str, Array], face: Side) -> dict[str, Array]:
        return {**u, "traction": flux["u"]} if face.essential else dict(flux)
