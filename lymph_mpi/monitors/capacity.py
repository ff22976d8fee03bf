"""Warn when steps that do not iterate pass over a peak of a capacity, and so lose a latent heat."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.materials import Dependence
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State

_MATTERS = 0.03  # of all that has been stored or given off
_SAMPLES = 30_000  # in a step, over all cells


class SkippedCapacity(Monitor):
    """A step takes the capacity half way between two states. That is compared with its mean on the way."""

    def __init__(self, fields: int) -> None:
        self._totals = np.zeros((2, fields))  # missed, and stored
        self._worst, self._applies = (0.0, 0.0), True

    def see(self, attempt: Attempt) -> None:
        discretisation = attempt.state.discretisation
        if not self._applies or discretisation.traits.dependence != Dependence.SOLUTION:
            return
        mesh, assembler = discretisation.mesh, discretisation.assembler
        count, cells, geometry = max(_SAMPLES // int(mesh.cuts[-1]), 8), np.arange(mesh.owned), mesh.geometry
        points, _ = geometry.patch_rule(geometry.patch_corners[geometry.patch_offsets[cells]], 1)
        shares, totals = np.append((np.arange(count) + 0.5) / count, 0.5), np.zeros_like(self._totals)
        with assembler.visiting(attempt.state.instant()) as reads:
            for cell in assembler.batcher.few(cells, np.repeat(points, count + 1, axis=2)):
                totals += self._stored(attempt, cell, shares)
        self._applies = mesh.comm.any(reads.dependence == Dependence.SOLUTION)
        totals = mesh.comm.sum(totals)
        self._totals += totals
        self._worst = max(self._worst, (np.max(totals[0] / (self._totals[1] + 1e-300)), attempt.step.end))

    @staticmethod
    def _stored(attempt: Attempt, cell: CellBatch, shares: Array) -> Array:
        """(2, fields): what the step has missed in these cells, and what it should have stored."""
        discretisation, space = attempt.state.discretisation, attempt.state.solution.space
        ends = attempt.start.solution, attempt.state.solution
        old, new = (np.moveaxis(cell.table[:, :1] @ cell.coefficients(end), 2, 0) for end in ends)
        present = cell.solution_values()
        on_the_way = {n: a + shares * (b - a) - present[n] for n, a, b in zip(space.ranks, old, new, strict=True)}
        with cell.perturbed(on_the_way):
            coupling, jets = discretisation.forms["mass"].coefficients("cell", cell, space, 2)
        assert coupling is not None
        stored = np.einsum("aa...->a...", coupling[::jets, ::jets]) * np.abs(new - old) + 0 * shares
        mean = stored[..., :-1].mean(axis=-1)
        return np.nan_to_num([np.abs(mean - stored[..., -1]), mean]) @ space.mesh.measure[cell.cells]

    def conclude(self, state: State, finished: bool) -> None:
        for name, missed, stored in zip(state.solution.space.ranks, *self._totals, strict=True):
            if finished and missed > _MATTERS * stored:
                state.discretisation.doubts.warn(
                    Kind.UNRESOLVED,
                    f"capacity of {name}",
                    f"The capacity changes too sharply with {name} for the steps, as at t = {self._worst[1]:.6g}, so "
                    "a part of what it stores was missed. Use a smaller time.step, or a wider peak.",
                )

    def save(self, state: State) -> Saved:
        return Saved({"capacity": {"totals": self._totals.tolist(), "worst": self._worst}})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if record := saved.record.get("capacity"):
            self._totals, self._worst = np.array(record["totals"]), tuple(record["worst"])
