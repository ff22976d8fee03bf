"""Biot's low-frequency poroelasticity, for the displacement u of the skeleton and the filtration displacement w."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.algebra import Function, Pair, average, div, dot, inner, interior_penalty, jump, rank_of
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.derived import Derived
from lymph_mpi.model.model import Fineness, Model
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.terms import Term
from lymph_mpi.physics.elastic import Elastic, normal_part
from lymph_mpi.physics.moduli import lame_constants
from lymph_mpi.physics.stresses import acting_moment, solid_fields

SKELETON = Elastic()
Motion = tuple[Function, Function]  # u and w


def pressure(functions: Motion, cell: Cell) -> Array:
    u, w = functions
    return -cell.biot_modulus * (cell.biot_coefficient * div(u) + div(w))


def _field(functions: Pair[Motion], index: int) -> Pair[Function]:
    return Pair(functions.plus[index], functions.minus[index])


def _outflow(u: Array, w: Array, face: Side) -> Array:
    """(β u + w)·n on the boundary, where a roller may give normal components."""
    solid, flow = (dot(part, face.normal) if rank_of(part) else part for part in (face.biot_coefficient * u, w))
    return solid + flow


def _compression(face: Side) -> tuple[tuple[Array, ...], tuple[Array, ...], Array, Array]:
    """Of the two P waves: the entries uu, uw and ww of the stiffness and the mass, and the speeds' product and sum."""
    m, beta = face.biot_modulus, face.biot_coefficient
    k = face["lambda"] + 2 * face.mu + beta**2 * m, beta * m, m
    r = face.density, face.fluid_density, face.flow_density
    determinant = r[0] * r[2] - r[1] ** 2
    product = np.sqrt((k[0] * k[2] - k[1] ** 2) / determinant)
    return k, r, product, np.sqrt((k[0] * r[2] - 2 * k[1] * r[1] + k[2] * r[0]) / determinant + 2 * product)


def _dashpot(solid: Array, flow: Array, v: Motion, face: Side) -> Array:
    """The work of the waves that leave at right angles with these velocities."""
    k, r, product, speeds = _compression(face)
    z = [(stiff + product * heavy) / speeds for stiff, heavy in zip(k, r, strict=True)]
    un, wn, vn, zn = (dot(each, face.normal) for each in (solid, flow, v[0].value, v[1].value))
    shear = np.sqrt(face.mu * (r[0] * r[2] - r[1] ** 2) / r[2]) * dot(solid - normal_part(solid, face), v[0].value)
    return (z[0] * un + z[1] * wn) * vn + (z[1] * un + z[2] * wn) * zn + shear


def _flow_of_fast_wave(face: Side) -> Array:
    """w / u in it."""
    k, r, product, speeds = _compression(face)
    square = (speeds + np.sqrt(np.maximum(speeds**2 - 4 * product, 0))) ** 2 / 4
    uu, uw, ww = (stiff - square * heavy for stiff, heavy in zip(k, r, strict=True))
    return -uw * (uu + ww) / (uw**2 + ww**2 + 1e-300)  # both rows together, as either may vanish


class Porous(Model[Motion]):
    fields = {"u": 1, "w": 1}
    sources = {"u": "source", "w": "source_w"}
    output_fields = ("pressure",)
    damped_fields = ("w",)  # friction controls the parts of w that the stiffness does not
    time_derivatives = 2
    can_be_steady = False
    parameters = {
        **dict.fromkeys(("solid_density", "fluid_density", "tortuosity", "biot_modulus"), Parameter(valid="positive")),
        **dict.fromkeys(("porosity", "biot_coefficient"), Parameter(valid="fraction")),
        "resistivity": Parameter(0, valid="non-negative"),
        **{key: Elastic.parameters[key] for key in ("young", "poisson", "lambda", "mu", "damping", "source", "moment")},
        "source_w": Parameter(0, rank=1, load=True),
    }
    conditions = {
        "dirichlet": Condition({"u": (1,), "w": (1,)}, essential=True),
        "neumann": Condition({"u": (1,), "pressure": (0,)}),
        "roller": Condition({"u": (1, 0), "w": (1, 0), "traction": (1,)}, essential=True, slides=True),
        "absorbing": Condition({"u_t": (1,)}, from_exact=False),
    }

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        share, fluid = given["porosity"], given["fluid_density"]
        if not (given.keys() >= {"young", "poisson"} or given.keys() >= {"lambda", "mu"}):
            raise InputError("the drained frame needs 'young' and 'poisson', or 'lambda' and 'mu'. Add them.")
        frame = lame_constants(given | {"density": share * fluid + (1 - share) * given["solid_density"]})
        return frame | acting_moment(given["moment"], frame) | {"flow_density": given["tortuosity"] * fluid / share}

    def derived_fields(self, dimension: int) -> Mapping[str, Derived]:
        return solid_fields(dimension, lambda u: u[0], lambda u, cell: -cell.biot_coefficient * pressure(u, cell))

    def check(self, cell: Cell) -> None:
        SKELETON.check(cell)
        if (wrong := (cell.porosity <= 0) | (cell.porosity >= 1) | (cell.tortuosity < 1)).any():
            cell.refuse(
                wrong, "The porosity must lie strictly between 0 and 1, and the tortuosity be at least 1; not so"
            )

    def weak_spots(self, cell: Cell, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
        return SKELETON.weak_spots(cell, fineness)

    def mass(self, u: Motion, v: Motion, cell: Cell) -> Array:
        solid, flow = u[0].value, u[1].value
        return dot(cell.density * solid + cell.fluid_density * flow, v[0].value) + dot(
            cell.fluid_density * solid + cell.flow_density * flow, v[1].value
        )

    def damping(self, u: Motion, v: Motion, cell: Cell) -> Term:
        return {"u": SKELETON.damping(u[0], v[0], cell), "w": cell.resistivity * dot(u[1].value, v[1].value)}

    def stiffness(self, u: Motion, v: Motion, cell: Cell) -> Term:
        return {
            "u": SKELETON.stiffness(u[0], v[0], cell),
            "w": pressure(u, cell) * pressure(v, cell) / cell.biot_modulus,
        }

    def interior(self, u: Pair[Motion], v: Pair[Motion], face: Face) -> Term:
        m = Pair(face.plus.biot_modulus, face.minus.biot_modulus)
        beta = average(Pair(face.plus.biot_coefficient, face.minus.biot_coefficient), SKELETON.face_weights(face))

        def flux_and_jump(f: Pair[Motion]) -> tuple[Array, Array]:
            flux = -average(Pair(pressure(f.plus, face.plus), pressure(f.minus, face.minus)), m)
            return flux, dot(beta * jump(_field(f, 0)) + jump(_field(f, 1)), face.normal)

        return {
            "u": SKELETON.interior(_field(u, 0), _field(v, 0), face),
            "w": interior_penalty(*flux_and_jump(u), *flux_and_jump(v), face.weighted_penalty(m)),
        }

    def boundary(self, u: Motion, v: Motion, face: Side) -> Term:
        if not face.essential:
            return None
        (flux_u, jump_u), (flux_v, jump_v) = (
            (-pressure(f, face), _outflow(f[0].value, f[1].value, face)) for f in (u, v)
        )
        return {
            "u": SKELETON.boundary(u[0], v[0], face),
            "w": interior_penalty(flux_u, jump_u, flux_v, jump_v, face.penalty * face.biot_modulus),
        }

    def boundary_damping(self, u: Motion, v: Motion, face: Side) -> Term:
        if face.kind != "absorbing":
            return None
        return _dashpot(u[0].value, u[1].value, v, face)

    def load(self, v: Motion, cell: Cell) -> Array:
        return SKELETON.load(v[0], cell) + dot(cell.source_w, v[1].value) + inner(cell.moment, v[1].grad)

    def interior_load(self, v: Pair[Motion], face: Face) -> Term:
        # Where the moment jumps, p + n·M n is continuous and p is not. So n·M n is averaged wherever and as p is.
        k, m = SKELETON.face_weights(face), Pair(face.plus.biot_modulus, face.minus.biot_modulus)
        beta = Pair(face.plus.biot_coefficient, face.minus.biot_coefficient)
        push = Pair(*(dot(dot(side.moment, face.normal), face.normal) for side in (face.plus, face.minus)))
        solid, flow, like_pressure = _field(v, 0), _field(v, 1), average(push, m)
        weighted = Pair(beta.plus * push.plus, beta.minus * push.minus)
        on_solid: Array = average(weighted, k) - average(beta, k) * like_pressure
        on_flow = average(push, k) - like_pressure
        correction = dot(on_solid * jump(solid) + on_flow * jump(flow), face.normal)
        return SKELETON.interior_load(solid, face) + SKELETON.interior_load(flow, face) + correction

    def boundary_load(self, v: Motion, face: Side) -> Term:
        flow = v[1].value
        if face.kind == "absorbing":
            incoming = _dashpot(face.value, _flow_of_fast_wave(face) * face.value, v, face)
            return 2 * incoming + moment_shear(flow, face, face)
        solid = SKELETON.boundary_load(v[0], face)
        assert solid is not None
        if not face.essential:
            return solid - face.value_pressure * dot(flow, face.normal) + moment_shear(flow, face, face)
        test = face.penalty * face.biot_modulus * _outflow(v[0].value, flow, face) + pressure(v, face)
        return solid + _outflow(face.value, face.value_w, face) * test - dot(dot(face.moment, face.normal), flow)

    def boundary_data(self, u: Mapping[str, Array], flux: Mapping[str, Array], face: Side) -> dict[str, Array]:
        return SKELETON.boundary_data(u, {**flux, "pressure": -dot(flux["w"], face.normal)}, face)

    def outputs(self, u: Motion, rate: Motion, cell: Cell) -> dict[str, Array]:
        return {"pressure": pressure(u, cell)}


def moment_shear(flow: Array, side: Side, face: Side | Face) -> Array:
    """The pore fluid bears no shear, so on an open face the moment's shear must not act on it either."""
    return -dot(dot(side.moment, face.normal), flow - normal_part(flow, face))
