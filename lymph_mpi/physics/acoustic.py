"""Acoustics for a potential φ, whose pressure is ρ φ̇:  c⁻² φ̈ - ∇·(ρ⁻¹∇(ρφ)) = source,  tested with ρ v."""

from collections.abc import Iterator, Mapping
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.kernels.algebra import Function, Pair, average, dot, interior_penalty
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.attenuation import Split
from lymph_mpi.model.model import Fineness
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.wave_medium import MATCHED, MATCHED_LAYER, OPEN_SIDES, QUALITY, WaveMedium


def flow(u: Function, cell: Cell) -> Array:
    """ρ⁻¹∇(ρφ). Like the pressure, its normal part is continuous where the density jumps."""
    return u.grad + cell.stratification * u.value


class Acoustic(WaveMedium[Function]):
    """Its attenuation is that of the compressibility, which is part of the mass."""

    fields = {"phi": 0}
    sources = {"phi": "source"}
    output_fields = ("pressure",)
    can_be_steady = False
    parameters = {
        "density": Parameter(valid="positive"),
        "speed": Parameter(valid="positive"),
        "qp": QUALITY,
        "source": Parameter(0, load=True),
    }
    conditions = {
        "dirichlet": Condition({"phi": (0,)}, essential=True),
        "neumann": Condition({"phi": (0,)}),
        "absorbing": Condition({"pressure": (0,)}, from_exact=False),
        MATCHED: MATCHED_LAYER,
    }

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        found = {"stratification": [derivative(given["density"], x.payload) / given["density"] for x in given["x"]]}
        if self.attenuation:
            split = self.attenuation.split(given["qp"]) if "qp" in given else Split(1.0, 0.0)
            found |= {"instant share": split.instant, "lossy share": split.lossy}
        return found

    def check(self, cell: Cell) -> None:
        self.check_quality(cell)

    def fastest_speed(self, cell: Cell) -> Array:
        return cell.speed

    def face_weight(self, side: Side) -> Array:
        return 1 / side.density

    def continuous_factor(self, side: Side) -> Array:
        return side.density

    def is_laplacian(self, given: Mapping[str, Any]) -> bool:
        return given["stratification"].is_zero

    def weak_spots(self, cell: Cell, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
        yield (
            dot(cell.stratification, cell.stratification) * cell.diameter**2 > (fineness.degree / 4) ** 2,
            "The fluid's density changes so fast within a cell that the potential cannot follow it",
            "Use a finer mesh or a higher degree, or let the density jump between two materials.",
        )

    def mass(self, u: Function, v: Function, cell: Cell) -> Array:
        share = cell[f"{self.response}share"] if self.attenuation else 1
        return share * cell.density / cell.speed**2 * u.value * v.value

    def stiffness(self, u: Function, v: Function, cell: Cell) -> Array:
        return cell.density * dot(flow(u, cell), flow(v, cell))

    def interior(self, u: Pair[Function], v: Pair[Function], face: Face) -> Array:
        k = self.face_weights(face)

        def flux_and_jump(w: Pair[Function]) -> tuple[Array, Array]:
            flux = dot(average(Pair(flow(w.plus, face.plus), flow(w.minus, face.minus)), k), face.normal)
            return flux, face.plus.density * w.plus.value - face.minus.density * w.minus.value

        return interior_penalty(*flux_and_jump(u), *flux_and_jump(v), face.weighted_penalty(k))

    def boundary(self, u: Function, v: Function, face: Side) -> Array | None:
        if not face.essential:
            return None
        flux_u, flux_v = dot(flow(u, face), face.normal), dot(flow(v, face), face.normal)
        return face.density * interior_penalty(flux_u, u.value, flux_v, v.value, face.penalty)

    def boundary_damping(self, u: Function, v: Function, face: Side) -> Array | None:
        return face.density / face.speed * u.value * v.value if face.kind in OPEN_SIDES else None

    def load(self, v: Function, cell: Cell) -> Array:
        return cell.density * cell.source * v.value

    def boundary_load(self, v: Function, face: Side) -> Array | None:
        if face.essential:
            return face.density * face.value * (face.penalty * v.value - dot(flow(v, face), face.normal))
        if face.kind == "absorbing":
            return 2 * face.value / face.speed * v.value
        return face.value * v.value if face.kind == "neumann" else None

    def outputs(self, u: Function, rate: Function, cell: Cell) -> dict[str, Array]:
        return {"pressure": cell.density * rate.value}
