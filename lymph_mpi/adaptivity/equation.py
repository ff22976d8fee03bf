"""A model's equations in strong form, read off its kernels, for any number of scalar fields.

The coefficients of the stiffness kernel are the equation: what multiplies ∇v is the flux, its dependence on ∇u is the
diffusivity, and what multiplies v is the rest. Arrays here end in (items, points), of which the last may be 1.
"""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import SideBatch
from lymph_mpi.kernels.instant import START, Instant
from lymph_mpi.model.rates import Rates, reacts
from lymph_mpi.model.structure import Upwinded
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.validation import smallest_eigenvalue
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

FLOOR = 1e-3  # where diffusion vanishes, this share of the zeroth-order terms stands in for it


class Terms(NamedTuple):
    """`weights` (fields, components) turn `with_gradient` of the solution into the outward flux on a side.

    In a cell, they turn `with_gradient` of that into the divergence of the flux less the other linear terms.
    """

    weights: Array
    diffusivity: Array  # (fields,): on a side along its normal, and in a cell the least
    length: Array  # ℓ = diameter / degree
    reaction: Array  # (fields, fields): the linear one
    capacity: Array  # (fields, fields)
    speed: Array  # (fields,): of an upwinded flow; on a side, outwards


class CellTerms(NamedTuple):
    """The coefficients at one point of each owned cell."""

    diffusivity: Array  # (cells, fields): the least in any direction, with that of upwinding
    reaction: Array  # (cells, fields, fields): the linear one
    capacity: Array  # (cells, fields)
    upwinding: Array  # (cells, fields): the part of the diffusivity that is the speed times diameter / degree

    def least_diffusivity(self, space: Space, step: float) -> Array:
        """With the floor that the indicator has."""
        lengths = (space.mesh.diameter / space.degrees)[: space.mesh.owned, None]
        rest = np.abs(np.einsum("cii->ci", self.reaction)) + self.capacity / step
        return np.maximum(self.diffusivity, FLOOR * lengths**2 * rest)


def diagonal(matrix: Array) -> Array:
    """(n, n, ...) -> (n, ...)."""
    return np.einsum("ii...->i...", matrix)


def at_points(batch: CellBatch, field: Field) -> Array:
    """(components, items, points)."""
    return (batch.table @ batch.coefficients(field)).transpose(2, 0, 1)


def combined(weights: Array, values: Array) -> Array:
    """(rows, components, ...) and (components, ...) -> (rows, ...)."""
    return sum((weights[:, k] * values[k] for k in range(1, len(values))), weights[:, 0] * values[0])


def combined_at_points(batch: CellBatch, weights: Array, field: Field) -> Array:
    """The same for a field; formed before evaluating, where the weights allow."""
    if weights.shape[-1] > 1:
        return combined(weights, at_points(batch, field))
    return (batch.table @ (batch.coefficients(field) @ weights[..., 0].T)).transpose(2, 0, 1)


def beyond_the_basis(batch: CellBatch, values: Array) -> Array:
    """(fields, items, points) less their projections. The items of a cell must be adjacent, and all of them."""
    first = np.flatnonzero(np.diff(batch.cells, prepend=-1))
    sums = np.add.reduceat((values * batch.quadrature[1]).transpose(1, 0, 2) @ batch.table, first)
    projections = np.repeat(sums, np.diff(first, append=len(batch.cells)), axis=0)
    return values - (batch.table @ projections.transpose(0, 2, 1)).transpose(2, 0, 1)


class Equation:
    """For one set of degrees. Its methods belong inside a pass of the assembler, and do not communicate."""

    def __init__(self, discretisation: Discretisation) -> None:
        model = discretisation.problem.model
        self._discretisation, self.rates, self.reacts = discretisation, Rates(model), reacts(model)
        self.assembler, self._dimension = discretisation.assembler, discretisation.mesh.dimension
        self.count = len(discretisation.space.ranks)
        self._known: WeakKeyDictionary[CellBatch, Terms] = WeakKeyDictionary()

    @cached_property
    def _cells(self) -> list[CellBatch]:
        return list(self.assembler.batcher.whole_cells(np.arange(self._discretisation.mesh.count)))

    @cached_property
    def _wider(self) -> dict[int, Space]:
        space, jets = self._discretisation.space, 1 + self._dimension
        return {n: space.with_fields([{str(k): 0 for k in range(n * jets)}]) for n in (self.count, self.count * jets)}

    def cell_terms(self, at: Instant = START) -> CellTerms:
        """A pass of its own. Collective."""
        mesh, count = self._discretisation.mesh, self.count
        cells, geometry = np.arange(mesh.owned), mesh.geometry
        inside = geometry.patch_corners[geometry.patch_offsets[cells]].mean(axis=1).T[:, :, None]
        found = CellTerms(*(np.zeros((mesh.owned, *shape)) for shape in ([count], [count, count], [count], [count])))
        with self.assembler.visiting(at):
            for batch in self.assembler.batcher.few(cells, inside):
                stiffness, mass = (self.coupling(name, "cell", batch)[..., 0] for name in ("stiffness", "mass"))
                least = [smallest_eigenvalue(stiffness[k, 1:, count + k :: count]) for k in range(count)]
                length = (batch.diameter / batch.degree)[0, 0, :, 0]
                upwinding = length * np.linalg.norm(self._velocities(stiffness), axis=1)
                found.diffusivity[batch.cells] = np.transpose(least + upwinding)
                found.upwinding[batch.cells] = upwinding.T
                found.reaction[batch.cells] = stiffness[:, 0, :count].transpose(2, 0, 1)
                found.capacity[batch.cells] = diagonal(mass[:, 0, :count]).T
        return found

    def with_gradient(self, field: Field) -> Field:
        """The components of a field, followed by their derivatives along each axis in turn; on the ghosts too."""
        wider = self._wider[len(field.space.ranks)]
        result = np.empty(wider.offsets[-1])
        for batch in self._cells:
            own = batch.coefficients(field)
            slopes = batch.differentiate(own).transpose(0, 2, 1, 3).reshape(*own.shape[:2], -1)
            first, places, _ = batch.unknowns(wider)
            result[first:][places] = np.concatenate([own, slopes], axis=2).reshape(len(own), -1)
        return Field(wider, result)

    def coupling(self, form: str, kind: str, batch: CellBatch, arguments: int = 2) -> Array:
        """(test fields, their value and slopes, components of the trial's `with_gradient`; or 1 for a load)."""
        kernels, jets = self._discretisation.forms[form], 1 + self._dimension
        found, used = None, jets
        if getattr(kernels, kind) is not None:
            found, used = kernels.coefficients(kind, batch, self._discretisation.space, arguments)
        trial, points = (self.count, jets) if arguments == 2 else (1, 1), (1, 1) if found is None else found.shape[2:]
        padded = np.zeros((self.count, jets, trial[1], trial[0], *points))
        if found is not None:
            by_field = found.reshape(self.count, used, trial[0], -1, *points).swapaxes(2, 3)[:, :jets, :jets]
            padded[:, :used, : by_field.shape[2]] = by_field
        return padded.reshape(self.count, jets, -1, *points)

    def terms(self, batch: CellBatch) -> Terms:
        if batch in self._known:
            return self._known[batch]
        stiffness, count = self.coupling("stiffness", "cell", batch), self.count
        tensors = [stiffness[k, 1:, count + k :: count] for k in range(count)]
        if isinstance(batch, SideBatch):
            normal = batch.normal[:, 0, 0]
            weights = (normal[:, None] * stiffness[:, 1:]).sum(axis=1)
            speed = (self._velocities(stiffness) * normal).sum(axis=1)
            diffusivity = [(normal[:, None] * tensor * normal).sum(axis=(0, 1)) for tensor in tensors]
        else:
            first = -stiffness[:, 0]
            for axis in range(self._dimension if stiffness.shape[-1] > 1 else 0):
                first = first + self._coupling_slope(batch, axis)[:, 1 + axis]
            weights = np.concatenate([first, *stiffness[:, 1:].swapaxes(0, 1)], axis=1)
            speed = np.linalg.norm(self._velocities(stiffness), axis=1)
            diffusivity = [smallest_eigenvalue(tensor) for tensor in tensors]
        length, capacity = (batch.diameter / batch.degree)[0, 0], self.coupling("mass", "cell", batch)[:, 0, :count]
        terms = Terms(weights, np.array(diffusivity), length, stiffness[:, 0, :count], capacity, speed)
        # At every point, they would outgrow the budget of the batch's tables.
        if weights.shape[-1] == 1 and not self._discretisation.traits.has_changing_coefficients:
            self._known[batch] = terms
        return terms

    def _velocities(self, stiffness: Array) -> Array:
        """(fields, dimension), from the coupling in a cell."""
        is_upwinded = isinstance(self._discretisation.problem.model, Upwinded)
        return -np.array([stiffness[k, 1:, k] for k in range(self.count)]) * is_upwinded

    def _coupling_slope(self, batch: CellBatch, axis: int) -> Array:
        points, weights = batch.quadrature
        step = 1e-6 * batch.diameter[0, 0]
        shift = np.eye(self._dimension)[axis, :, None, None] * step
        ahead, behind = (
            np.concatenate(
                [
                    self.coupling("stiffness", "cell", part)
                    for part in self.assembler.batcher.custom(batch.cells, points + s, weights)
                ],
                axis=-2,
            )
            for s in (shift, -shift)
        )
        return (ahead - behind) / (2 * step)

    def reaction(self, batch: CellBatch, values: Array) -> Array:
        """(fields,): what the nonlinear terms add to the right-hand side, from the values of all fields."""
        rates = self.rates.of_fields(list(values[:, None, None]), batch)
        return np.array(np.broadcast_arrays(values[0, None, None], *rates)[1:])[:, 0, 0]
