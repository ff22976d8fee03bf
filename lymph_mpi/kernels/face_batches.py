"""What a kernel is told about a batch of boundary faces or interior faces."""

import copy
import math
import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import one_sided
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.variables import (
    Flux,
    FluxOfJump,
    Inside,
    Normal,
    Variable,
)
from lymph_mpi.kernels.algebra import Function, Pair, average, dot, harmonic, plus_weight
from lymph_mpi.kernels.arguments import Side
from lymph_mpi.kernels.cell_batch import CellBatch, per_item
from lymph_mpi.kernels.materials import Context
from lymph_mpi.kernels.points import LazyRule
from lymph_mpi.kernels.reduction import Reduction
from lymph_mpi.kernels.units import UnitFunction
from lymph_mpi.legendre import gauss_derivative
from lymph_mpi.space.method import Method
from lymph_mpi.space.space import Space


class SideBatch(CellBatch):
    """What kernels know as a `Side`. An item is one tile, so `numbers`, the sides, may repeat."""

    def __init__(
        self, space: Space, context: Context, sides: Array, materials: Array, rule: LazyRule, degree: int
    ) -> None:
        super().__init__(space, context, space.mesh.side_cell[sides], materials, rule, degree)
        self.numbers = sides
        self.face_degrees = space.degrees[self.cells]  # on an interior face, the higher of the two
        self._opposite: weakref.ref[SideBatch] | None = None
        self._face: weakref.ref[FaceBatch] | None = None

    @cached_property
    def normal(self) -> Array:
        return per_item(np.ascontiguousarray(self._space.mesh.geometry.side_normal[self.numbers].T))

    @property
    def measure(self) -> Array:
        return per_item(self._space.mesh.geometry.side_measure[self.numbers])

    @cached_property
    def penalty(self) -> Array:
        return per_item(self._context.penalty.on_sides(self.numbers))

    def _for_coefficients(self) -> dict[str, Array]:
        """The mean of what the face's two sides say. Otherwise a diffusivity that vanishes with u would seal a cell."""
        values, other = self.solution_values(), self._opposite and self._opposite()
        if other:
            beyond = other.solution_values()
        else:
            held = self._context.scene.tables[self._materials[0]].get("held values", {})
            beyond = {name: self._merged([value] * len(self._by_material), {}) for name, value in held.items()}
        return values | {name: (values[name] + value) / 2 for name, value in beyond.items()}

    def _flux(self, flux: Flux) -> Array:
        """Across the face it is the method's own flux. A velocity that follows it then has no sources on faces."""
        name, other, face = flux.field, self._opposite and self._opposite(), self._face and self._face()
        table = self._context.scene.tables[self._materials[0]]
        value, conormal = self._species_value(name), dot(self[f"diffusivity.{name}"], self.normal)
        kind, own = table.get(f"kind.{name}"), self._own_flux(name)
        outward, weighted_jump = dot(own, self.normal), 0 * value
        if other and face:
            k = Pair(dot(conormal, self.normal), dot(dot(other[f"diffusivity.{name}"], self.normal), self.normal))
            penalty = face.weighted_penalty(k if face.plus is self else Pair(k.minus, k.plus))
            jump = value - other._species_value(name)
            outward = average(Pair(outward, dot(other._own_flux(name), self.normal)), k) + penalty * jump
            weighted_jump = plus_weight(k) * jump
        elif kind == "dirichlet":
            weighted_jump = value - self._merged([table["held values"][name]] * len(self._by_material), {})
            outward = outward + self.penalty * dot(conormal, self.normal) * weighted_jump
        elif kind in ("neumann", "robin") and not self.has(f"velocity.{name}"):
            inflow = self[table[f"key of value.{name}"]]
            outward = (self[f"coefficient.{name}"] if kind == "robin" else 0) * value - inflow
        if isinstance(flux, FluxOfJump):
            return conormal * weighted_jump
        return own + (outward - dot(own, self.normal)) * self.normal

    def _species_value(self, name: str) -> Array:
        species = self._context.scene.at.solution[0]
        functions = self.evaluate(species)
        return (
            functions if isinstance(functions, Function) else functions[list(species.space.ranks).index(name)]
        ).value

    @cached_property
    def _reduction(self) -> Reduction:
        normal = self._space.mesh.geometry.side_normal[self.numbers]
        return Reduction(*self.quadrature, normal, self.numbers, self.face_degrees - 1)

    def reduced_along_face(self, u: Function | Array) -> Array:
        if isinstance(u, UnitFunction):
            return u.reduced()
        values = u.value if isinstance(u, Function) else u
        if values.shape[-1] == 1:
            return values
        flat = np.broadcast_to(values, (*values.shape[:-2], *self.quadrature[1].shape))
        return (
            self._reduction(flat.reshape(-1, *flat.shape[-2:]).transpose(1, 2, 0))
            .transpose(2, 0, 1)
            .reshape(flat.shape)
        )

    def jets(self, count: int) -> Array:
        jets = super().jets(count)
        if count > 1 + self._space.mesh.dimension:
            jets[:, -1] = self._reduction(self.table) * np.sqrt(self.quadrature[1])[..., None]
        return jets

    def on_boundary(self, *names: str | int) -> Array:
        cells = self._space.mesh.cells
        codes, outer = (
            self._space.mesh.catalogue.boundary_codes(names, "on_boundary"),
            cells["neighbour"].values[self.numbers] < 0,
        )
        tags = cells["boundary"].values[self.numbers]
        return per_item(outer if codes is None else np.isin(tags, codes) & (outer | (tags >= 0))).astype(float)

    def tangential_square(self, values: Array) -> Array:
        """The squared gradient, along the faces, of values (..., items, points) at the tiles' Gauss points."""
        points = self.quadrature[0]
        if len(points) == 2:
            return (values @ gauss_derivative(values.shape[-1]) / self.measure) ** 2
        count = math.isqrt(values.shape[-1])
        slope, same = gauss_derivative(count), np.eye(count)
        (a, along_a), (b, along_b) = ((points @ d, values @ d) for d in (np.kron(same, slope), np.kron(slope, same)))
        across = sum((along_a * q - along_b * p) ** 2 for p, q in zip(a, b, strict=True))
        return (across / np.maximum((np.cross(a, b, axis=0) ** 2).sum(axis=0), 1e-300)).reshape(1, 1, *a.shape[1:])

    def _inside(self) -> Array:
        return np.stack([self._variable(Inside(axis)) for axis in range(len(self.position))])

    def _entries(self, coefficient: Coefficient) -> tuple[Any, ...]:
        return coefficient.entries if coefficient.on_boundary else tuple(map(one_sided, coefficient.entries))

    def _variable(self, name: Variable) -> Array:
        if isinstance(name, Normal):
            return self.normal[name.axis, 0, 0]
        if isinstance(name, Inside):
            inside = self._space.mesh.geometry.side_inside[self.numbers, name.axis, None]
            return self.position[name.axis] + 1e-4 * (inside - self.quadrature[0][name.axis])
        return super()._variable(name)


def refuse_taken(names: Iterable[str], also: Sequence[str] = ()) -> None:
    """A kernel would silently get the batch's own attribute in place of data with its name."""
    for name in names:
        if (hasattr(SideBatch, name) and name != "dimension") or name in ("cells", "numbers", "plus", "minus", *also):
            raise InputError(f"The name '{name}' is taken: kernels read something else by it. Choose another.")


class _NotOfAFace(InputError, AttributeError):
    """Also an AttributeError, so that a kernel may still ask with `hasattr`."""


class FaceBatch:
    """What kernels know as a `Face`. `faces` may repeat, like the sides."""

    def __init__(self, faces: Array, plus: SideBatch, minus: SideBatch, method: Method, flipped: bool) -> None:
        self.flipped = flipped  # whether `plus` is the second cell of the mesh's face
        self.faces, self.plus, self.minus, self.sides = faces, plus, minus, (plus, minus)
        self.normal, self.measure, self._method = plus.normal, plus.measure, method
        plus._opposite, minus._opposite = weakref.ref(minus), weakref.ref(plus)
        plus._face = minus._face = weakref.ref(self)
        plus.face_degrees = minus.face_degrees = np.maximum(plus.face_degrees, minus.face_degrees)

    @cached_property
    def penalty(self) -> Array:
        plus, minus = self.plus.penalty, self.minus.penalty
        if self._method.penalty is None:
            return np.maximum(plus, minus) / 2
        return (plus + minus) / 2 if self._method.penalty_rule == "mean" else np.maximum(plus, minus)

    def weighted_penalty(self, k: Pair[Array], part: Pair[Array] | None = None) -> Array:
        if self._method.penalty is not None and part is None:
            return self.penalty * harmonic(k)
        plus, minus = (2 * self.penalty,) * 2 if self._method.penalty else (self.plus.penalty, self.minus.penalty)
        part, weights = part or k, (plus_weight(k), plus_weight(Pair(k.minus, k.plus)))
        return plus * weights[0] ** 2 * part.plus + minus * weights[1] ** 2 * part.minus

    def with_penalty_times(self, factor: float) -> "FaceBatch":
        plus, minus = map(copy.copy, self.sides)
        for side in (plus, minus):
            side.penalty = factor * side.penalty
        return FaceBatch(self.faces, plus, minus, self._method, self.flipped)

    def one_sided_penalty(self, side: Side) -> Array:
        return side.penalty if self._method.penalty is None else self.penalty

    @property
    def x(self) -> Array:
        return self.plus.x

    @property
    def t(self) -> float:
        return self.plus.t

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name):
            raise AttributeError(name)
        raise _NotOfAFace(
            f"A kernel asks an interior face for '{name}', which it does not have. Parameters and fields belong to "
            f"its two sides: write face.plus.{name} and face.minus.{name}."
        )
