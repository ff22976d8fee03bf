"""Porous, elastic and acoustic media together. The normal points from the earlier of these to the later."""

from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.algebra import Function, Pair, dot, interior_penalty
from lymph_mpi.kernels.arguments import Face
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.model.model import Model
from lymph_mpi.model.terms import Term
from lymph_mpi.model.wave_medium import Lossless
from lymph_mpi.physics.acoustic import Acoustic
from lymph_mpi.physics.antiplane import Antiplane
from lymph_mpi.physics.elastic import Elastic, squeeze
from lymph_mpi.physics.porous import Motion, Porous, moment_shear, pressure


def _exchange(solid_u: Array, solid_v: Array, u: Pair[Function], v: Pair[Function], face: Face) -> Array:
    """The fluid's pressure loads the solid, whose normal velocity drives the fluid. It is skew, so it keeps energy."""
    return face.minus.density * (u.minus.value * dot(solid_v, face.normal) - dot(solid_u, face.normal) * v.minus.value)


def _sealed(u: Pair[Motion], v: Pair[Motion], face: Face, skeleton_share: Array | float) -> Array:
    """Impose (share u + w)·n = 0 from the porous side."""

    def flux_and_jump(f: Motion) -> tuple[Array, Array]:
        return -pressure(f, face.plus), dot(skeleton_share * f[0].value + f[1].value, face.normal)

    return interior_penalty(
        *flux_and_jump(u.plus), *flux_and_jump(v.plus), face.one_sided_penalty(face.plus) * face.plus.biot_modulus
    )


def _moment_on_flow(v: Pair[Motion], face: Face) -> Array:
    return -dot(dot(face.plus.moment, face.normal), v.plus[1].value)


class ElasticAcoustic(Model):
    def interior_damping(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        return _exchange(u.plus.value, v.plus.value, u, v, face)


class PorousAcoustic(Model[Any]):
    def __init__(self, opening: float) -> None:
        self.opening = opening

    def interior(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        return None if self.opening else {"w": _sealed(u, v, face, 0.0)}

    def interior_damping(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        (solid_u, flow_u), (solid_v, flow_v) = ((f.value for f in side) for side in (u.plus, v.plus))
        if not self.opening:
            return _exchange(solid_u, solid_v, u, v, face)
        resistance = (1 - self.opening) / self.opening
        return {
            "u": _exchange(solid_u + flow_u, solid_v + flow_v, u, v, face),
            "w": resistance * dot(flow_u, face.normal) * dot(flow_v, face.normal),
        }

    def interior_load(self, v: Pair[Any], face: Face) -> Term:
        return moment_shear(v.plus[1].value, face.plus, face) if self.opening else _moment_on_flow(v, face)


class PorousElastic(Model[Any]):
    """The two sides of a coupling carry different fields, so its pairs have no one type."""

    def __init__(self, contact: float, solid: Elastic) -> None:
        self.contact = contact
        self.solid = solid

    def interior(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        def flux_and_jump(f: Pair[Any]) -> tuple[Array, Array]:
            return self.solid.traction(f.minus, face.minus, face.normal), f.plus[0].value - f.minus.value

        penalty, extra = face.one_sided_penalty(face.minus), self.solid.excess(face.minus)
        solid = interior_penalty(*flux_and_jump(u), *flux_and_jump(v), penalty * self.solid.penalised(face.minus))
        if extra.any():
            gap_u, gap_v = (squeeze(f.plus[0], face.plus) + squeeze(f.minus, face.minus) for f in (u, v))
            solid = solid + penalty * extra * gap_u * gap_v
        if self.solid.lossy:
            return solid
        return {"u": solid, "w": _sealed(u, v, face, (1 - self.contact) * face.plus.biot_coefficient)}

    def interior_load(self, v: Pair[Any], face: Face) -> Term:
        return _moment_on_flow(v, face) - dot(dot(face.minus.moment, face.normal), v.plus[0].value - v.minus.value)


class Waves(Model):
    time_derivatives, oscillates = 2, True
    hidden_fields = ("phi", "phi_t", "w_t")  # of a fluid, the pressure says more than the potential
    probed_fields = ("u", "pressure")

    def __init__(
        self,
        pore_opening: float = 1.0,
        contact: float = 1.0,
        solids: Attenuation | None = None,
        fluids: Attenuation | None = None,
        anisotropic: bool = False,
        antiplane: bool = False,
    ) -> None:
        """`solids` and `fluids` are the attenuation of those media."""
        self.pore_opening = pore_opening
        self.contact = contact
        self._media: dict[str, Model[Any]] = {
            "porous": Porous(),
            "elastic": Antiplane(solids) if antiplane else Elastic(solids, anisotropic),
            "acoustic": Acoustic(fluids),
        }

    def media(self) -> dict[str, Model[Any]]:
        return self._media

    def coupling(self, plus: Model[Any], minus: Model[Any]) -> Model[Any]:
        if isinstance(minus, Lossless):
            return minus
        if isinstance(minus, Elastic):
            return PorousElastic(self.contact, minus)
        return PorousAcoustic(self.pore_opening) if isinstance(plus, Porous) else ElasticAcoustic()
