"""The load of sources in cells that are no sum of products g(t) h(x), in machine code."""

from collections.abc import Mapping, Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import CellPoints
from lymph_mpi.compiled.program import DATA, Program
from lymph_mpi.expressions.calculus import uses_callable
from lymph_mpi.expressions.graph import ZERO
from lymph_mpi.kernels.materials import Values
from lymph_mpi.mesh.distributed.local import LocalMesh


class CompiledSources:
    """For scalar fields whose load is source * v. `keys` name the sources by field. It belongs inside a pass."""

    def __init__(self, points: CellPoints, keys: Mapping[str, str], tables: Sequence[Values]) -> None:
        self._points, self._programs = points, []
        self._values = np.zeros((len(points.space.ranks), points.count))
        for run in points.by_material:
            sources = [tables[run.key].get(keys.get(name, "")) for name in points.space.ranks]
            if any(sources):
                formulas = [source.entries[0] if source else ZERO for source in sources]
                program = Program({}, {"sources": formulas}, ["t"], points.machine)
                self._programs.append((program, {DATA: points.data(program.data, run.points)}, run.points))

    @staticmethod
    def can_serve(mesh: LocalMesh, tables: Sequence[Values]) -> bool:
        """Polyhedra of many patches have short rules at their points, which would change the numbers."""
        sources = [source for table in tables for source in table.values()]
        has_whole_rules = mesh.dimension == 2 or mesh.geometry.patch_counts.max(initial=0) == 1
        are_formulas = not any(source.fields or any(map(uses_callable, source.entries)) for source in sources)
        return has_whole_rules and are_formulas

    def __call__(self, time: float) -> Array:
        for program, data, own in self._programs:
            program.fill(data, {"sources": self._values[:, own]}, {"t": time})
        return self._points.project(self._values, self._points.space)
