"""The constants and rigid motions that a matrix does not resist, on each piece of the mesh."""

import itertools
from collections.abc import Callable, Collection

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.errors import InputError
from lymph_mpi.solvers.failures import WEAKLY_HELD, Singular
from lymph_mpi.solvers.structure.linear_functions import slope_coefficients
from lymph_mpi.solvers.structure.pieces import pieces_of
from lymph_mpi.solvers.structure.rows import RowSizes, field_numbers
from lymph_mpi.space.space import Space

# A motion is free if its forces are small in every cell, however soft, and its energy is round-off. The forces alone
# would not do: a roller whose vertices miss their line by 1e-10 leaves forces of that size, but no energy.
_SMALL_FORCE, _NO_ENERGY = 1e-6, 1e-14


def _eigen(upper: Array, lower: Array, kept: Array) -> tuple[Array, Array]:
    """For each piece (pieces, n, n), among the directions that are `kept` (pieces, n). The others get the value 1."""
    both, rest = kept[:, :, None] & kept[:, None], ~kept[:, :, None] * np.eye(kept.shape[1])
    inverse = np.linalg.inv(np.linalg.cholesky(both * lower + rest))
    values, vectors = np.linalg.eigh(inverse @ (both * upper + rest) @ inverse.transpose(0, 2, 1))
    return values, inverse.transpose(0, 2, 1) @ vectors


def _point(coordinates: Array, size: float) -> str:
    return f"({', '.join(f'{0.0 if abs(x) < 1e-6 * size else x:.4g}' for x in coordinates)})"


class FreeMotions:
    """They are linear functions, so the blocks of degree 1 tell all. Everything here is collective."""

    def __init__(self, matrix: BlockMatrix, only: Collection[str] = ()) -> None:
        """With `only`, the other fields are not tried."""
        self._tried = only or matrix.space.ranks
        self._comm, mesh = matrix.space.comm, matrix.space.mesh
        self._space = space = matrix.space.with_degrees(np.ones(mesh.count, dtype=np.int64))
        self._index = ranges(matrix.space.offsets[: mesh.owned], space.sizes[: mesh.owned])
        self._cell = np.repeat(np.arange(mesh.owned), space.sizes[: mesh.owned])
        low = matrix.on(space)
        piece, self._pieces = pieces_of(low)
        self._piece, self._rows = piece[self._cell], RowSizes(low)
        # Each field is measured in its own unit, or the round-off in one would swamp another.
        fields, names = field_numbers(space), range(len(space.ranks))
        self._unit = np.array([self._comm.norm(self._rows.scale[fields == number]) for number in names])[fields]
        self._candidates = self._constants_and_rigid_motions()
        self._modes, self._free = self._select(low)
        self.found = bool(self._free.any()) and not self._rows.empty_cells
        # In a lone scalar field, any term in its values fixes the constant.
        if self.found and not only and self._free.shape == (1, 1) and self._comm.any(matrix.acts_on_values):
            raise Singular(WEAKLY_HELD)

    def _sums(self, values: Array) -> Array:
        """(n, unknowns) -> (pieces, n)."""
        return self._comm.sum(np.array([np.bincount(self._piece, row, self._pieces) for row in values], float).T)

    def _gram(self, first: Array, second: Array) -> Array:
        if self._pieces == 1:
            return self._comm.sum(first @ second.T)[None]
        return np.stack([self._sums(row * second) for row in first], axis=1)

    def _mix(self, vectors: Array, weights: Array) -> Array:
        """(n, unknowns) and (pieces, n, m) -> (m, unknowns)."""
        return sum((weights[self._piece, k].T * row for k, row in enumerate(vectors)), np.zeros(1))

    def _constants_and_rigid_motions(self) -> Array:
        """(candidates, unknowns). `_names` has the field of each, and the axis of a shift or the plane of a turn."""
        space, mesh, dimension = self._space, self._space.mesh, self._space.mesh.dimension
        weight = (mesh.measure[: mesh.owned] / np.maximum(space.sizes[: mesh.owned], 1))[self._cell]
        sums = self._sums(np.vstack([weight, weight * mesh.centroid[self._cell].T]))
        self._centres = sums[:, 1:] / sums[:, :1]
        self._names: list[tuple[str, tuple[int, ...]]] = []
        vectors = []
        for name in self._tried:
            alone, index = space.parts[name]
            cells, count = np.flatnonzero(alone.sizes[: mesh.owned]), dimension ** alone.ranks[name]
            functions = np.zeros((1 + dimension, len(cells), 1 + dimension))  # 1 and the coordinates
            functions[0, :, 0] = np.sqrt(mesh.measure[cells])
            planes = list(itertools.combinations(range(dimension), 2)) if alone.ranks[name] == 1 else []
            if planes:
                arms = mesh.centroid[cells] - self._centres[self._piece[space.offsets[cells]]]
                functions[1:, :, 0] = arms.T * functions[0, :, 0]
                functions[1:, :, 1:] = slope_coefficients(space, cells).transpose(2, 0, 1)
            for axes in [*((axis,) for axis in range(count)), *planes]:
                motion = np.zeros((len(cells), 1 + dimension, count))
                if len(axes) == 1:
                    motion[..., axes[0]] = functions[0]
                else:
                    motion[..., axes[0]], motion[..., axes[1]] = -functions[1 + axes[1]], functions[1 + axes[0]]
                vectors.append(np.zeros(space.size))
                vectors[-1][index] = motion.ravel()
                self._names.append((name, axes))
        return np.array(vectors)

    def _select(self, low: BlockMatrix) -> tuple[Array, Array]:
        """Motions (n, unknowns) times `_unit`, orthonormal on each piece, and which are free (pieces, n)."""
        scale = self._rows.scale
        sizes = np.sqrt(self._sums((self._candidates * scale) ** 2))
        motions = self._candidates / np.where(sizes > 0, sizes, 1)[self._piece].T
        forces = np.array([low.product(motion) for motion in motions])
        local = np.sqrt(np.bincount(self._cell, ((motions * scale) ** 2).sum(axis=0)))[self._cell]
        relative = [forces] if low.is_symmetric() else [forces, np.array([low.product(m, True) for m in motions])]
        upper = np.sum([self._gram(*(part / (scale * local),) * 2) for part in relative], axis=0)
        values, weights = _eigen(upper, self._gram(*(motions * scale / local,) * 2), sizes > 0)
        free = values < _SMALL_FORCE**2
        if free.any():
            motions, forces = self._mix(motions, weights), self._mix(forces, weights)
            values, weights = _eigen(self._gram(motions, forces), self._gram(motions * scale, motions * scale), free)
            free = np.abs(values) < _NO_ENERGY
            motions = self._mix(motions, weights * free[:, None]) * self._unit
            factor = np.linalg.cholesky(self._gram(motions, motions) + ~free[:, :, None] * np.eye(len(motions)))
            motions = self._mix(motions, np.linalg.inv(factor).transpose(0, 2, 1))
        return motions, free

    def removed(self, vector: Array, is_load: bool = False) -> Array:
        """Without its part along the free motions, in L²."""
        result, unit = vector.copy(), 1 / self._unit if is_load else self._unit
        amounts = self._sums(self._modes * (vector[self._index] * unit))
        result[self._index] -= (amounts[self._piece].T * self._modes).sum(axis=0) / unit
        return result

    def refuse_driven(self, load: Array, uncertainty: Callable[[], Array] | None) -> None:
        """`uncertainty` is that of each entry of the load."""
        size = self._unit * (self._comm.norm(load[self._index] / self._unit) or 1.0)
        low, reach = load[self._index] / size, np.sqrt((self._modes**2).sum(axis=0))
        moved = reach**2 > 1e-20 * self._space.mesh.measure[self._cell] / self._sums(reach[None] ** 0)[self._piece, 0]
        slack = 0 * low if uncertainty is None else reach * uncertainty()[self._index] / size
        work, (rounding, quadrature) = self._sums(self._modes * low), self._sums(np.array([moved * low**2, slack])).T
        driven = np.flatnonzero(np.linalg.norm(work, axis=1) > 1e-6 * np.sqrt(rounding) + 1e-12 + quadrature)
        if len(driven):
            motion = (work[self._piece].T * self._modes).sum(axis=0)
            raise InputError(self._describe(driven[0], motion, load[self._index]))

    def _describe(self, piece: int, motion: Array, load: Array) -> str:
        space, candidates = self._space, self._candidates
        lengths = np.sqrt(self._sums(candidates**2)[piece])
        shares = self._sums(candidates * motion)[piece] / np.where(lengths > 0, lengths, 1)
        totals, name = self._sums(candidates * load)[piece], self._names[int(np.argmax(np.abs(shares)))][0]
        extent = float(np.ptp(space.mesh.catalogue.description["box"], axis=1).max())
        place = f" on the separate piece of the mesh around {_point(self._centres[piece], extent)}" * (self._pieces > 1)
        shifts, turns = ([k for k, (n, a) in enumerate(self._names) if n == name and len(a) == c] for c in (1, 2))
        if name == self._rows.constraint:
            return (
                f"No boundary condition fixes the constant in '{name}'{place}, so the data of its equation must add up "
                f"to zero, but they are incompatible: their total is {totals[shifts[0]]:.6g}. Balance what flows in "
                "and out, or leave a part of the boundary open."
            )
        if not space.ranks[name]:
            of = f" for '{name}'" * (len(space.ranks) > 1)
            return (
                f"With Neumann conditions all round{of}{place}, the source and the inflow must add up to zero, but "
                f"they are incompatible: their total is {totals[shifts[0]]:.6g}. Correct them, or add a Dirichlet or "
                "Robin [[boundary]]."
            )
        found, (shift, turn) = [], (np.linalg.norm(shares[chosen]) for chosen in (shifts, turns))
        if shift > 0.1 * turn:
            direction = shares[shifts] / shift
            found.append(f"a shift along {_point(direction, 1)}, with a net force of {direction @ totals[shifts]:.6g}")
        if turn > 0.1 * shift:
            rates = shares[turns] / lengths[turns]
            rates /= np.linalg.norm(rates)
            axis = f" about the axis {_point(rates[::-1] * [1, -1, 1], 1)}" if len(turns) > 1 else ""
            found.append(f"a rotation{axis}, with a net moment of {abs(rates @ totals[turns]):.6g}")
        return (
            f"The loads drive a rigid motion of '{name}'{place} that nothing resists: {', and '.join(found)}. It must "
            "be held somewhere: add a [[boundary]] of kind dirichlet or roller against it, or balance the loads."
        )

    def summary(self, keeps_means: bool = False) -> str:
        count, pieces = int(self._free.sum()), int(self._free.any(axis=1).sum())
        shares = np.abs(self._gram(self._candidates, self._modes)).sum(axis=(0, 2))
        shares /= np.sqrt(self._sums(self._candidates**2).max(axis=0)) + 1e-300
        names = dict.fromkeys(name for (name, _), share in zip(self._names, shares, strict=True) if share > 1e-6)
        kinds = dict.fromkeys("rigid motion" if self._space.ranks[name] else "constant" for name in names)
        what = " or ".join(kind + "s" * (count > 1) for kind in kinds)
        place = f", on {pieces} of the {self._pieces} pieces of the mesh" * (self._pieces > 1)
        mean = "the mean of [initial], by default zero," if keeps_means else "a mean of zero"
        return (
            f"Nothing fixes {count} {what} in {', '.join(names)}{place}. The loads are in balance, so the solution is "
            f"given with {mean} in {'each' if count > 1 else 'it'}."
        )

    def held(self, matrix: BlockMatrix) -> BlockMatrix:
        return combine([(1.0, matrix), (1.0, self.springs(matrix.space))])

    def springs(self, space: Space) -> BlockMatrix:
        """One for each free motion. They are just enough, so under balanced loads they carry no force.

        Each goes on the unknown where the motions that are still free move most against the most stiffness.
        """
        mesh = space.mesh
        cells, piece, left = self._cell, self._piece, self._modes * self._rows.scale / self._unit
        order = (mesh.rows[cells] << 16 | np.arange(len(cells)) - self._space.offsets[cells]).astype(float)
        springs = BlockMatrix(space)
        for number in range(int(self._free.sum(axis=1).max())):
            sizes, largest, first = (left**2).sum(axis=0), np.zeros(self._pieces), np.full(self._pieces, np.inf)
            np.maximum.at(largest, piece, sizes)
            near = (sizes > 0.9 * self._comm.max(largest)[piece]) & (self._free.sum(axis=1) > number)[piece]
            np.minimum.at(first, piece[near], order[near])
            chosen = np.flatnonzero(order == self._comm.min(first)[piece])
            directions = np.zeros((self._pieces, len(left)))
            directions[piece[chosen]] = (left[:, chosen] / np.sqrt(sizes[chosen])).T
            directions = self._comm.sum(directions)[piece].T
            left = left - directions * (directions * left).sum(axis=0)
            for cell, row in zip(cells[chosen], chosen, strict=True):
                block, within = np.zeros((1, space.sizes[cell], space.sizes[cell])), row - self._space.offsets[cell]
                block[0, within, within] = self._rows.scale[row] ** 2 * (-1 if self._rows.constrains[row] else 1)
                springs.add(np.array([cell]), block)
        return springs
